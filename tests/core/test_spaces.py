import numpy as np
import pytest
from nibabel.affines import apply_affine

from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid, Parcellation
from bayesfiber.core.notes import collect_notes
from bayesfiber.core.spaces import check_ends_near_regions, check_same_space
from bayesfiber.core.tractogram import Tractogram


def test_some_points_outside_are_counted():
    grid = Grid((10, 20, 10), np.array([[-2, 0.3, 0, 9], [0.2, 1, 0.1, -4], [0, -0.4, 3, -8], [0, 0, 0, 1]]))
    voxels = np.random.default_rng(0).uniform(-1, 10, (50, 10, 3))
    tracts = Tractogram.from_streamlines(apply_affine(grid.affine, voxels))
    expected = ((voxels < -0.5) | (voxels > [9.5, 19.5, 9.5])).any(axis=2).sum()
    with collect_notes() as ledger:
        assert check_same_space(tracts, grid, "fa.nii") == expected
    assert list(ledger.dropped.values()) == [expected]


def test_most_points_outside_are_refused_with_both_boxes():
    tracts = Tractogram.from_streamlines([[[1, 1, 1], [50, 1, 1], [60, 2, 3]]], "af.trk")
    with pytest.raises(InputError, match=r"af.trk: 67% .* fa.nii.*x 1 to 60.*x -1 to 19.*different spaces"):
        check_same_space(tracts, Grid((10, 10, 10), np.diag([2.0, 2, 2, 1])), "fa.nii")


@pytest.mark.parametrize("size_mm", [0.25, 1, 3])
def test_ends_are_near_within_ten_millimetres_even_outside_the_grid(size_mm):
    parcellation = Parcellation.from_labels(np.ones((8, 8, 8), int), np.diag([size_mm] * 3 + [1.0]))
    near, far = [[-8.9, 0, 0], [0, -8.9, 0]], [[-12, 0, 0], [0, -12, 0]]
    check_ends_near_regions(Tractogram.from_streamlines([far] * 900 + [near] * 1100), parcellation)
    with pytest.raises(InputError, match=r"55% of streamline ends.*streamlines span x -12.*regions span x 0"):
        check_ends_near_regions(Tractogram.from_streamlines([near] * 900 + [far] * 1100), parcellation)


def test_an_empty_bundle_passes():
    empty, parcellation = Tractogram.from_streamlines([]), Parcellation.from_labels(np.ones((2, 2, 2)), np.eye(4))
    check_ends_near_regions(empty, parcellation)
    assert check_same_space(empty, parcellation.grid, "a.nii") == 0


@pytest.mark.parametrize(("shift_mm", "lowest", "noted"), [(0, 0, False), (25, 0, True), (0, 3, False)])
def test_a_shift_is_noted_but_not_a_parcellation_that_stops_short(shift_mm, lowest, noted):
    labels = np.arange(1, 1001).reshape(10, 10, 10) * (np.arange(10) >= lowest)
    ends = np.random.default_rng(0).uniform(0, 90, (500, 2, 3)) - [0, 0, shift_mm]
    parcellation = Parcellation.from_labels(labels, np.diag([10.0, 10, 10, 1]))
    with collect_notes() as ledger:
        check_ends_near_regions(Tractogram.from_streamlines(ends), parcellation)
    assert any("look shifted" in line for line in ledger.notes) == noted
