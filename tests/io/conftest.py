import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bayesfiber.core.image import Grid


@pytest.fixture(autouse=True)
def _noted(notes):
    """Every test of a reader runs as a command does, with its notes collected."""


@pytest.fixture
def lines():
    rng = np.random.default_rng(0)
    return [rng.normal(size=(size, 3)).cumsum(axis=0).astype(np.float32) for size in rng.integers(2, 30, 40)]


@pytest.fixture
def oblique():
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", [10, -15, 20], degrees=True).as_matrix() @ np.diag([-2, 1.5, 3])
    affine[:3, 3] = [30, -20, -25]
    return Grid((30, 34, 20), affine)
