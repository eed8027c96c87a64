import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bayesfiber.core.image import Grid
from bayesfiber.core.notes import collect_notes


@pytest.fixture(autouse=True)
def notes():
    """Gives everything noted so far in this test, as one text."""
    with collect_notes() as ledger:
        yield lambda: "\n".join(ledger.lines())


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


@pytest.fixture
def write_image(tmp_path):
    def write(data, name="image.nii.gz", affine=None):
        kind = nibabel.MGHImage if name.endswith(".mgz") else nibabel.Nifti1Image
        kind(data, np.eye(4) if affine is None else affine).to_filename(tmp_path / name)
        return tmp_path / name

    return write


@pytest.fixture
def write_file(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write
