from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import apply_affine
from nibabel.streamlines import ArraySequence
from numpy.testing import assert_allclose, assert_array_equal

from bayesfiber.core.errors import InputError
from bayesfiber.core.tractogram import Tractogram

LINES = [np.random.default_rng(size).normal(size=(size, 3)).astype("f4") for size in (2, 7, 3, 5)]


@pytest.mark.parametrize("which", [np.array([3, 0, 3, -2]), np.array([True, False, True, False]), slice(None, 0, -1)])
def test_selecting_agrees_with_nibabel_and_carries_values_and_index(which):
    tracts = Tractogram.from_streamlines(LINES)
    tracts = replace(tracts, per_point={"x": tracts.points[:, 0]}, per_streamline={"id": tracts.index * 10})
    chosen, expected = tracts.select(which), ArraySequence(LINES)[which]
    assert [line.tolist() for line in chosen] == [line.tolist() for line in expected]
    assert_array_equal(chosen.ends, [line[[0, -1]] for line in expected])
    assert_array_equal(chosen.per_point["x"], chosen.points[:, 0])
    assert_array_equal(chosen.index, np.arange(4)[which])
    assert_array_equal(chosen.per_streamline["id"], chosen.index * 10)
    assert chosen.source_count == 4


def test_an_empty_selection_is_a_tractogram():
    empty = Tractogram.from_streamlines(LINES).select(slice(0))
    assert (len(empty), empty.points.shape, empty.ends.shape) == (0, (0, 3), (0, 2, 3))


def test_transforming_agrees_with_nibabel():
    affine = np.vstack([np.random.default_rng(0).normal(size=(3, 4)), [0, 0, 0, 1]])
    moved = Tractogram.from_streamlines(LINES).transformed(affine)
    assert_allclose(moved[-1], apply_affine(affine, LINES[-1]), atol=1e-5)


@pytest.mark.parametrize("line", [np.zeros((1, 3)), np.zeros((3, 2)), np.full((2, 3), np.nan)])
def test_an_array_that_is_no_streamline_is_refused_by_position(line):
    with pytest.raises(InputError, match="streamline 1 "):
        Tractogram.from_streamlines([LINES[0], line])
