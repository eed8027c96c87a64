import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import map_coordinates

from bayesfiber.core.image import Grid, Parcellation

AFFINE = np.array([[-2, 0.3, 0, 9], [0.2, 1, 0.1, -4], [0, -0.4, 3, -8], [0, 0, 0, 1]])


def test_a_points_voxel_agrees_with_nearest_neighbour_interpolation():
    grid, voxels = Grid((5, 6, 7), AFFINE), np.random.default_rng(0).uniform(-2, 8, (2000, 3))
    expected = map_coordinates(np.arange(210).reshape(5, 6, 7), voxels.T, order=0, mode="grid-constant", cval=-1)
    assert_array_equal(grid.flat_index(apply_affine(AFFINE, voxels)), expected)
    assert_allclose(grid.to_voxels(apply_affine(AFFINE, voxels)), voxels)
    assert_allclose(grid.voxel_size_mm, voxel_sizes(AFFINE))


def test_labels_become_positions_among_the_ids():
    parcellation = Parcellation.from_labels(np.array([[[0, 1002, 5, 1002]]]), AFFINE, {5: "five"})
    assert parcellation.regions.ravel().tolist() == [-1, 1, 0, 1]
    assert parcellation.names == ("five", "1002")
