import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bayesfiber.core.geometry import lengths_mm, resample
from bayesfiber.core.image import Grid
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.core.traversal import crossings


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1))
def test_lengths_in_voxels_match_dense_sampling_in_either_direction(seed):
    rng = np.random.default_rng(seed)
    affine = np.eye(4)
    affine[:3, :3] = Rotation.random(random_state=rng).as_matrix() * rng.uniform(0.7, 2.5, 3)
    grid = Grid((9, 7, 8), affine)
    line = rng.uniform(-2, 10, (6, 3)) @ affine[:3, :3].T
    tracts = Tractogram.from_streamlines([line, line[::-1]])
    voxels, lengths, offsets = crossings(tracts, grid)

    dense = grid.flat_index(resample(tracts, 50_000)[0])
    expected = np.bincount(dense + 1, minlength=505) * lengths_mm(tracts)[0] / len(dense)
    forward = slice(offsets[0], offsets[1])
    np.testing.assert_allclose(np.bincount(voxels[forward] + 1, lengths[forward], 505), expected, atol=0.02)
    np.testing.assert_array_equal(voxels[forward], voxels[offsets[1] :][::-1])


def test_a_diagonal_through_corners_visits_only_the_diagonal_and_a_wild_point_is_outside():
    tracts = Tractogram.from_streamlines([[[0, 0, 0], [0, 0, 0], [3, 3, 3]], [[0, 0, 2], [0, 0, 1e30]]])
    grid = Grid((4, 4, 4), np.eye(4))
    assert crossings(tracts, grid, slice(0, 1)).voxels.tolist() == [0, 21, 42, 63]
    assert crossings(tracts, grid, slice(1, 2)).voxels.tolist() == [2, 3, -1]
