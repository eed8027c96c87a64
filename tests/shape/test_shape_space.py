import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import bayesfiber as bf
from bayesfiber.core.geometry import resample
from bayesfiber.shape.alignment import align
from bayesfiber.shape.features import COMPONENTS
from bayesfiber.shape.rotation import fit_rotations
from bayesfiber.shape.template import learn_template
from bayesfiber.shape.warping import apply_warps, elastic_distances, find_warps
from bayesfiber.simulate.fibers import with_repeats

ALONG = np.linspace(-1, 1, 40)


@pytest.fixture(scope="module")
def arcuate():
    return bf.sample_bundles("sub_1", "AF_L")


@pytest.fixture(scope="module")
def space(arcuate):
    return bf.ShapeSpace.learn(arcuate)


def motion(rotation, shift=(0, 0, 0)):
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = rotation.as_matrix(), shift
    return affine


def centred(tracts):
    curves = resample(tracts, 50)
    return curves - curves.mean(axis=1, keepdims=True)


def test_elastic_distances_are_within_two_percent_of_fdasrsf(space):
    from fdasrsf.curve_functions import elastic_distance_curve

    curves = centred(bf.sample_bundles("sub_2"))[::6]
    theirs = np.array([elastic_distance_curve(space.template.T.copy(), curve.T.copy())[0] for curve in curves])
    turned = curves @ fit_rotations(space.template, curves).rotation.transpose(0, 2, 1)
    ours = elastic_distances(space.template, apply_warps(turned, find_warps(space.template, turned)))
    assert np.median(np.abs(ours / theirs - 1)) < 0.02
    assert np.median(elastic_distances(space.template, turned) / theirs) > 1.05


def test_both_aligners_give_nearly_the_same_curves(space, arcuate):
    fast, reference = (align(space.template, resample(arcuate, 50)[:10], name).aligned for name in ("fast", "fdasrsf"))
    assert np.median(np.linalg.norm(fast - reference, axis=2)) < 1.0


@pytest.mark.slow
@pytest.mark.parametrize("bundle", ["AF_L", "CST_R", None])
def test_our_karcher_mean_is_as_central_as_fdasrsfs(bundle):
    curves = centred(bf.sample_bundles("sub_2", bundle))
    curves = curves[:: len(curves) // 8]
    ours, theirs = (learn_template(curves, aligner) for aligner in ("fast", "fdasrsf"))

    def distances(template, others):
        return elastic_distances(template, align(template, others).aligned)

    variance, reference = ((distances(template, curves) ** 2).mean() for template in (ours, theirs))
    assert variance < 1.02 * reference
    assert variance < 0.9 * min((distances(curve, curves) ** 2).mean() for curve in curves)
    assert distances(ours, theirs[None])[0] < 0.5 * np.sqrt(reference)


def test_a_known_warp_is_undone():
    time = np.linspace(0, 1, 50)
    helix = lambda t: 20 * np.column_stack([np.cos(6 * t), np.sin(6 * t), t])  # noqa: E731
    warp = find_warps(helix(time + 0.1 * np.sin(2 * np.pi * time)), helix(time)[None])[0]
    np.testing.assert_allclose(warp, time + 0.1 * np.sin(2 * np.pi * time), atol=0.015)


@given(st.integers(0, 10_000))
def test_rigid_motion_leaves_shape_unchanged(space, arcuate, seed):
    rng = np.random.default_rng(seed)
    affine = motion(Rotation.random(random_state=rng), rng.normal(0, 30, 3))
    before, after = space.transform(arcuate), space.transform(arcuate.transformed(affine))
    assert np.mean(np.abs(after.shape - before.shape).max(axis=1) < 0.01) >= 0.95
    np.testing.assert_allclose(after.translation, before.translation @ affine[:3, :3].T + affine[:3, 3], atol=1e-3)


def test_order_direction_and_repeats_leave_the_space_and_features_unchanged(space, arcuate):
    shuffled = with_repeats(arcuate, 1 / 3, np.random.default_rng(0))
    before, after = space.transform(arcuate), bf.ShapeSpace.learn(shuffled).transform(shuffled)
    assert len(after) == 75
    np.testing.assert_allclose(
        after.matrix(COMPONENTS)[after.distinct.first], before.matrix(COMPONENTS)[before.distinct.first], atol=1e-6
    )


def test_sampling_of_points_leaves_features_unchanged(space, arcuate):
    denser = [np.insert(line, range(1, len(line)), 0.3 * line[:-1] + 0.7 * line[1:], axis=0) for line in arcuate]
    repeated = bf.Tractogram.from_streamlines(np.repeat(line, 2, axis=0) for line in denser)
    np.testing.assert_allclose(space.transform(repeated).shape, space.transform(arcuate).shape, atol=1e-2)


@pytest.mark.parametrize("bend", [0.0, 15.0])
def test_straight_and_planar_fibers_get_proper_rotations_and_finite_features(bend):
    rng = np.random.default_rng(0)
    line = np.column_stack([40 * ALONG, bend * ALONG**2, 0 * ALONG])
    tracts = bf.Tractogram.from_streamlines(
        turn.apply(line * rng.uniform(0.8, 1.2)) for turn in Rotation.random(40, random_state=rng)
    )
    space = bf.ShapeSpace.learn(tracts)
    assert np.isfinite(space.transform(tracts).matrix(COMPONENTS)).all()
    np.testing.assert_allclose(np.linalg.det(align(space.template, resample(tracts, 50)).rigid.rotation), 1)


def test_the_spin_of_nearly_straight_fibers_is_shrunk(space):
    rng = np.random.default_rng(0)
    wobble = rng.normal(0, 0.02, (60, 2, 1)) * np.cos(np.pi * ALONG)
    tracts = bf.Tractogram.from_streamlines(np.column_stack([40 * ALONG, *sideways]) for sideways in wobble)
    own = bf.ShapeSpace.learn(tracts)
    unshrunk = Rotation.from_matrix(align(own.template, resample(tracts, 50)).rigid.rotation).magnitude()
    assert np.median(unshrunk) > 1
    assert np.median(np.linalg.norm(own.transform(tracts).rotation, axis=1)) < 0.05


@pytest.mark.parametrize("angle", [np.pi - 1e-6, np.pi, np.pi + 1e-6])
def test_a_half_turn_is_rebuilt(space, angle):
    curve = Rotation.from_rotvec([0, 0, angle]).apply(space.template)
    features = space.transform(bf.Tractogram.from_streamlines([curve]))
    rebuilt = space.rebuild(features.shape, features.translation, features.rotation)[0]
    assert np.linalg.norm(features.rotation) == pytest.approx(np.pi, abs=0.15)
    assert np.linalg.norm(rebuilt - curve, axis=1).mean() < 4


def test_the_error_table_is_that_of_the_rebuilt_curves(space, arcuate):
    features = space.transform(arcuate)
    rebuilt = space.rebuild(features.shape, features.translation, features.rotation)
    nearest = np.linalg.norm(rebuilt[:, :, None] - resample(arcuate, 300)[:, None], axis=3).min(axis=2).mean()
    assert 0.5 * space.errors.at[3, "mpre_mm"] < nearest < space.errors.at[3, "mpre_mm"]
    assert space.errors["cptv"].is_monotonic_increasing
    assert space.errors["cptv"].iloc[-1] > 0.99


def test_auto_takes_the_least_coefficients_that_explain_enough(arcuate):
    space = bf.ShapeSpace.learn(arcuate, "auto")
    assert (space.errors["cptv"].iloc[: space.coefficients - 1] < 0.95).all()
    assert space.errors.at[space.coefficients, "cptv"] > 0.9
    assert space.transform(arcuate).shape.shape == (50, space.coefficients)


def test_a_stored_space_gives_a_new_subject_the_same_features(space, tmp_path):
    space.save(tmp_path / "space.nc")
    new = bf.sample_bundles("sub_3", "AF_L")
    np.testing.assert_allclose(
        bf.ShapeSpace.load(tmp_path / "space.nc").transform(new).shape, space.transform(new).shape, atol=1e-9
    )


def test_bad_settings_and_empty_input_are_refused(arcuate):
    with pytest.raises(bf.InputError, match="shape coefficients"):
        bf.ShapeSpace.learn(arcuate, 0)
    with pytest.raises(bf.InputError, match="holds no streamlines"):
        bf.ShapeSpace.learn(arcuate.select(slice(0)))
