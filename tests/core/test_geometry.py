import numpy as np
from dipy.tracking.streamline import length, set_number_of_points
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayesfiber.core.geometry import fingerprints, lengths_mm, resample
from bayesfiber.core.tractogram import Tractogram

SIZES = st.lists(st.integers(2, 30), min_size=1, max_size=8)


def walks(sizes):
    rng = np.random.default_rng(sizes)
    return [(rng.normal(size=(size, 3)) * rng.exponential(size=(size, 1))).cumsum(0).astype("f4") for size in sizes]


@given(SIZES, st.integers(2, 50))
def test_lengths_and_resampling_agree_with_dipy(sizes, nodes):
    tracts, exact = Tractogram.from_streamlines(walks(sizes)), [line.astype(float) for line in walks(sizes)]
    assert_allclose(lengths_mm(tracts), length(exact), rtol=1e-10)
    assert_allclose(resample(tracts, nodes), set_number_of_points(exact, nb_points=nodes), atol=1e-8)


@given(SIZES)
def test_repeated_points_extra_points_and_direction_do_not_change_the_resampled_curve(sizes):
    lines = walks(sizes)
    expected = resample(Tractogram.from_streamlines(lines), 20)
    repeated = [np.repeat(line, 3, axis=0) for line in lines]
    uneven = [np.insert(line, 1, 0.9 * line[0] + 0.1 * line[1], axis=0) for line in lines]
    for changed in repeated, uneven:
        assert_allclose(resample(Tractogram.from_streamlines(changed), 20), expected, atol=1e-4)
    backwards = Tractogram.from_streamlines(line[::-1] for line in lines)
    assert_allclose(resample(backwards, 20)[:, ::-1], expected, atol=1e-8)


def test_fingerprints_mark_exact_repeats_in_either_direction_and_nothing_else():
    line = np.array([[0, 1, 2], [3, 4, 5], [6, 7, 9]], np.float32)
    signed = np.where(line == 0, -0.0, line)
    digests = fingerprints(Tractogram.from_streamlines([line, line[::-1], signed, np.nextafter(line, 99), line[:2]]))
    assert digests[0] == digests[1] == digests[2]
    assert len(set(digests)) == 3
