import shutil
import subprocess

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bayesfiber.core.image import Grid, Image
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.tractograms.files import load_tractogram
from bayesfiber.simulate.diffusion import spread_directions
from bayesfiber.tracking.propagation import KEPT, TOO_LONG, limits_on, odf_field, peak_field, trace
from bayesfiber.tracking.settings import Tracking
from bayesfiber.tracking.tracker import Tracker, TrackingRegions, passes

GRID = Grid((24, 24, 5), np.diag([1.5, 2.0, 3.0, 1.0]))
CENTRES = np.indices(GRID.shape).reshape(3, -1).T * [1.5, 2.0, 3.0]
INSIDE = np.pad(np.ones((22, 22, 3), bool), 1)


def arcs():
    """Quarter circles about the origin, as (voxels, 1, 3) with arbitrary signs."""
    tangents = np.cross([0, 0, 1.0], CENTRES[INSIDE.ravel()])
    signs = np.random.default_rng(0).choice([-1, 1], (len(tangents), 1))
    return (signs * tangents / np.linalg.norm(tangents, axis=1, keepdims=True))[:, None]


def traced(field, seeds, step=0.5, angle=40, least=0, most=200):
    limits = limits_on(GRID, step, angle, least, most)
    points, sizes, fates = trace(field, limits, np.array(seeds, float), np.random.default_rng(0))
    return np.split(points, np.cumsum(sizes[fates == KEPT])[:-1]), fates


def assert_same_line(ours, theirs):
    """Programs differ in whether they keep the step that leaves the mask, and in nothing else."""
    assert abs(len(ours) - len(theirs)) <= 2
    assert np.linalg.norm(ours[1:-1, None] - theirs, axis=2).min(axis=1).max() < 1e-3


def test_a_streamline_follows_a_circle_in_anisotropic_voxels():
    (line,), _ = traced(peak_field(INSIDE, arcs()), [[11.2, 9.1, 2]])
    radii = np.linalg.norm(line[:, :2], axis=1)
    assert np.abs(radii - np.hypot(11.2 * 1.5, 9.1 * 2)).max() < 0.4
    assert 0.5 * len(line) == pytest.approx(radii.mean() * np.pi / 2, rel=0.06)


@pytest.mark.skipif(not shutil.which("tckgen"), reason="MRtrix3 is not installed")
def test_fact_gives_the_points_of_tckgen(tmp_path):
    vectors = np.zeros((*GRID.shape, 3), np.float32)
    vectors[INSIDE] = arcs()[:, 0]
    nibabel.Nifti1Image(vectors, GRID.affine).to_filename(tmp_path / "v.nii")
    options = "-algorithm FACT -seed_sphere 16.8,18.2,6,0.00001 -select 1 -step 0.5 -angle 40 -quiet"
    subprocess.run(["tckgen", "v.nii", "t.tck", *options.split()], cwd=tmp_path, check=True)
    (ours,), _ = traced(peak_field(INSIDE, arcs()), [[11.2, 9.1, 2]])
    assert_same_line(ours, load_tractogram(tmp_path / "t.tck")[0])


def test_peak_following_gives_the_points_of_dipy():
    from dipy.core.sphere import HemiSphere
    from dipy.direction import ClosestPeakDirectionGetter
    from dipy.tracking.local_tracking import LocalTracking
    from dipy.tracking.stopping_criterion import BinaryStoppingCriterion

    # DIPY interpolates and we do not, so the two agree only where the peaks are uniform.
    sphere = HemiSphere(xyz=spread_directions(60))
    peaks = sphere.vertices[[2, 4]]
    odf = np.exp(30 * (sphere.vertices @ peaks.T) ** 2) @ [1, 0.8]
    getter = ClosestPeakDirectionGetter.from_pmf(np.tile(odf, (*GRID.shape, 1)), 40, sphere)
    start = BinaryStoppingCriterion(INSIDE), [[16.8, 18.2, 6]], GRID.affine, 0.5
    (theirs,) = LocalTracking(getter, *start, max_cross=1)
    (ours,), _ = traced(peak_field(INSIDE, np.tile(peaks, (INSIDE.sum(), 1, 1))), [[11.2, 9.1, 2]])
    assert_same_line(ours, theirs)


def test_the_nearest_peak_goes_straight_through_a_stronger_crossing():
    peaks = np.zeros((*GRID.shape, 2, 3))
    peaks[..., 0, 0] = 1
    peaks[10:14] = [[0, 1, 0], [1, 0, 0]]
    (through,), _ = traced(peak_field(INSIDE, peaks[INSIDE]), [[3, 9, 2]])
    (stopped,), _ = traced(peak_field(INSIDE, peaks[INSIDE][:, :1]), [[3, 9, 2]])
    assert through[:, 0].max() > 33
    assert stopped[:, 0].max() == pytest.approx(9.5 * 1.5, abs=0.5)


def test_directions_are_drawn_in_proportion_to_the_interpolated_odf():
    axes, rng = spread_directions(12), np.random.default_rng(1)
    amplitudes = rng.integers(0, 256, (*GRID.shape, 12)).astype(np.uint8)
    alone = np.zeros(GRID.shape, bool)
    alone[5:7, 5, 2] = True
    # A step this long leaves the mask at once, so each streamline shows its first draw.
    lines, _ = traced(odf_field(alone, amplitudes[alone], axes, 30), [[5.3, 5, 2]] * 6000, step=4.5)
    drawn = np.abs(np.array([line[-1] - line[0] for line in lines]) @ axes.T).argmax(axis=1)
    expected = 0.7 * amplitudes[5, 5, 2] + 0.3 * amplitudes[6, 5, 2]
    assert stats.chisquare(np.bincount(drawn, minlength=12), 6000 * expected / expected.sum()).pvalue > 0.01


@given(st.integers(0, 99), st.floats(0.3, 2), st.floats(20, 80), st.booleans())
def test_every_kept_streamline_obeys_the_limits(seed, step, angle, probabilistic):
    rng, axes = np.random.default_rng(seed), spread_directions(80)
    if probabilistic:
        field = odf_field(INSIDE, rng.integers(0, 256, (INSIDE.sum(), 80)).astype(np.uint8), axes, angle)
    else:
        field = peak_field(INSIDE, axes[rng.integers(80, size=(INSIDE.sum(), 3))])
    lines, fates = traced(field, rng.uniform(1, [22, 22, 3], (100, 3)), step, angle, 4, 15)
    assert (fates == KEPT).any()
    for line in lines:
        steps = np.diff(line, axis=0)
        np.testing.assert_allclose(np.linalg.norm(steps, axis=1), step, rtol=1e-4)
        assert 4 - 1e-6 <= step * len(steps) <= 15 + 1e-6
        assert ((steps[1:] * steps[:-1]).sum(axis=1) / step**2 > np.cos(np.radians(angle)) - 1e-4).all()
        assert INSIDE.ravel()[GRID.flat_index(line[1:-1])].all()


def test_a_long_streamline_is_dropped_and_not_cut_short():
    assert traced(peak_field(INSIDE, arcs()), [[11.2, 9.1, 2]], most=30)[1].tolist() == [TOO_LONG]


def test_a_thin_region_is_met_between_points():
    sheet = Image(np.ones((1, 9, 9), np.float32), Grid((1, 9, 9), np.diag([0.1, 1, 1, 1])))
    tracts = Tractogram.from_streamlines([[[-3, 4, 4], [3, 4, 4]], [[1, 4, 4], [3, 4, 4]]])
    assert passes(tracts, sheet).tolist() == [True, False]


def test_selection_goes_on_to_the_wanted_count_whatever_the_threads():
    def box(x, y):
        data = np.zeros(GRID.shape, np.float32)
        data[x, y] = 1
        return Image(data, GRID, f"box at {x.start}")

    wanted, avoided = box(slice(10, 12), slice(1, 3)), box(slice(11, 12), slice(1, 2))
    rules, runs = Tracking(algorithm="fact", count=300, min_length_mm=5).filled(12, 1000, 1.5, True), []
    for jobs in (1, 3):
        tracker = Tracker(peak_field(INSIDE, arcs()), GRID, rules, TrackingRegions(None, [wanted], [avoided]))
        runs.append(Tractogram.from_streamlines(line for chunk in tracker.chunks(7, jobs) for line in chunk))
    np.testing.assert_array_equal(runs[0].points, runs[1].points)
    assert len(runs[0]) == tracker.kept == 300 == tracker.seeds - tracker.lost.total()
    assert tracker.seeds > 4000
    assert passes(runs[0], wanted).all()
    assert not avoided.data.ravel()[GRID.flat_index(runs[0].points)].any()
