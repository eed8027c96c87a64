from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import bayesfiber as bf
from bayesfiber.atlas.profiles.connectivity import Profiler
from bayesfiber.atlas.profiles.form import NODES, form_of
from bayesfiber.atlas.profiles.log_odds import mahalanobis_distances, shrunk_covariance, signatures, symmetric_kl
from bayesfiber.atlas.profiles.region_field import RegionField
from bayesfiber.atlas.profiles.region_matching import Regions, match_regions
from bayesfiber.atlas.segmenting.bundle_maps import probability_map
from bayesfiber.core.geometry import resample
from bayesfiber.core.image import Grid
from bayesfiber.core.notes import InputWarning
from bayesfiber.simulate.distortions import moved

ARRAYS = ("connectivity", "course", "ends", "form", "log_odds")


def test_connectivity_equals_the_dense_product_of_incidence_matrices(cohort):
    tracts, field = cohort[0].tracts.select(slice(None, None, 10)), RegionField.of(cohort[0].parcellation)
    curves = resample(tracts, 20_000)
    cells, where = np.unique(field.grid.flat_index(curves.reshape(-1, 3)), return_inverse=True)
    lengths = np.linalg.norm(np.diff(curves, axis=1), axis=2).sum(axis=1, keepdims=True)
    visits = np.stack([np.bincount(row, minlength=len(cells)) for row in where.reshape(len(tracts), -1)]) * lengths
    visits[:, cells < 0] = 0
    ends = np.eye(25)[field.regions_at(tracts.ends.reshape(-1, 3))].reshape(len(tracts), 2, 25).sum(axis=1)
    reach = visits.T @ ends
    expected = (visits @ (reach / np.maximum(reach.sum(axis=1, keepdims=True), 1e-30)))[:, :-1]
    found = Profiler.from_tracts(field, [tracts.select(slice(9)), tracts.select(slice(9, None))]).profiles(tracts)
    np.testing.assert_allclose(found.connectivity, expected / expected.sum(axis=1, keepdims=True), atol=2e-3)


def test_order_direction_and_sampling_leave_profiles_unchanged(cohort, profiles):
    scan = cohort[3]
    doubled = [np.insert(line, np.arange(1, len(line)), (line[1:] + line[:-1]) / 2, axis=0) for line in scan.tracts]
    other = bf.connectivity_profiles(
        bf.Tractogram.from_streamlines(line[::-1] for line in doubled[::-1]), scan.parcellation
    )
    for name in ARRAYS:
        np.testing.assert_allclose(getattr(other, name)[::-1], getattr(profiles, name), atol=5e-3)
    np.testing.assert_array_equal(len(other) - 1 - other.sample(50, 0), profiles.sample(50, 0))


@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_rigid_motion_and_a_new_grid_hardly_change_profiles(cohort, profiles, seed):
    motion = np.eye(4)
    motion[:3, :3], motion[:3, 3] = Rotation.random(random_state=seed).as_matrix(), [30, -80, 5]
    other = bf.connectivity_profiles(cohort[3].tracts.transformed(motion), moved(cohort[3].parcellation, motion, 2.5))
    assert np.abs(other.course - profiles.course).sum(axis=1).mean() < 0.08
    np.testing.assert_allclose(other.form, profiles.form, atol=0.01)


@given(st.integers(0, 10**6))
def test_region_priors_leave_mahalanobis_distances_unchanged(profiles, seed):
    prior = np.random.default_rng(seed).dirichlet(np.ones(25))
    before = profiles.log_odds[::4].astype(float)
    weighted = signatures(before) * prior
    after = np.log(weighted[:, :-1] / weighted[:, -1:])
    expected = cdist(before, before, "mahalanobis", VI=np.linalg.inv(shrunk_covariance(before)))
    np.testing.assert_allclose(mahalanobis_distances(after, after, shrunk_covariance(after)), expected, atol=1e-6)


def test_a_prior_on_every_cell_shifts_every_streamline_alike(cohort):
    profiler = Profiler.from_tracts(RegionField.of(cohort[0].parcellation), [cohort[0].tracts])
    before, shift = profiler.profiles(cohort[0].tracts).log_odds, np.linspace(-2, 2, 24, dtype=np.float32)
    profiler._log_odds[:, :-1] += shift * profiler._log_odds[:, -1:]
    np.testing.assert_allclose(
        profiler.profiles(cohort[0].tracts).log_odds - before, np.tile(shift, (240, 1)), atol=1e-3
    )


def test_symmetric_kl_is_the_mean_of_both_directions():
    from scipy.stats import entropy

    first, second = np.array([0.2, 0.7, 0.1]), np.array([0.5, 0.1, 0.4])
    assert symmetric_kl(first, second) == pytest.approx((entropy(first, second) + entropy(second, first)) / 2)


def test_a_second_tractogram_gives_the_connectivity(cohort, profiles):
    some = cohort[3].tracts.select(slice(None, None, 7))
    found = bf.connectivity_profiles(some, cohort[3].parcellation, source=cohort[3].tracts)
    np.testing.assert_allclose(found.connectivity, profiles.connectivity[::7], atol=1e-5)


def test_probtrackx_counts_give_the_connectivity_and_length_files_are_left_out(cohort, tmp_path):
    scan = cohort[0]
    shape, affine = scan.parcellation.grid.shape, scan.parcellation.grid.affine
    for label in range(1, 25):
        name = f"seeds_to_patch_{label}" if label % 2 else f"seeds_to_{label:03}"
        nib.save(
            nib.Nifti1Image(np.full(shape, {2: 300, 5: 100}.get(label, 0), np.int16), affine),
            tmp_path / f"{name}.nii.gz",
        )
    nib.save(nib.Nifti1Image(np.full(shape, 77, np.int16), affine), tmp_path / "seeds_to_patch_3_lengths.nii.gz")
    with pytest.warns(InputWarning, match="path lengths"):
        found = bf.connectivity_profiles(scan.tracts, scan.parcellation, source=tmp_path, samples=1000)
    np.testing.assert_allclose(found.connectivity[:, [1, 4]], np.tile([0.75, 0.25], (240, 1)), atol=1e-4)
    np.testing.assert_allclose(found.log_odds[:, 1], np.log(300 / 600), atol=0.01)
    with pytest.raises(bf.InputError, match="--samples"), pytest.warns(InputWarning):
        bf.connectivity_profiles(scan.tracts, scan.parcellation, source=tmp_path, samples=200)


def test_probtrackx_images_of_several_seed_masks_are_refused(cohort, tmp_path):
    (tmp_path / "seeds_0_to_patch_1.nii.gz").touch()
    with pytest.raises(bf.InputError, match="several seed masks"):
        bf.connectivity_profiles(cohort[0].tracts, cohort[0].parcellation, source=tmp_path)


def test_regions_match_by_name_whatever_their_ids_and_spelling():
    atlas = Regions(("Left_Insula", "Right_Insula", "Left_Thalamus", "Left_Cuneus"), (1, 2, 3, 4), np.eye(4, 3), "a")
    names = ("Left-Thalamus-Proper", "ctx-rh-insula", "ctx-lh-insula")
    with pytest.warns(InputWarning, match="Left_Cuneus"):
        match = match_regions(atlas, Regions(names, (10, 1035, 2035), np.eye(3), "b"))
    assert match.atlas.tolist() == [0, 1, 2, -1]
    assert match.subject.tolist() == [2, 1, 0]


def test_a_map_merges_regions_on_both_sides(tmp_path):
    (tmp_path / "map.csv").write_text("atlas,subject\na,x\nb,x\nc,8\nc,z\n")
    atlas, subject = Regions(tuple("abc"), (1, 2, 3), np.eye(3), "a"), Regions(tuple("xyz"), (7, 8, 9), np.eye(3), "b")
    match = match_regions(atlas, subject, tmp_path / "map.csv")
    assert (match.atlas.tolist(), match.subject.tolist(), match.common.names) == ([0, 0, 1], [0, 1, 1], ("a+b", "c"))
    with pytest.raises(bf.InputError, match=r"lacks 3 of them \(a, b, c\).*--region-map"):
        match_regions(atlas, subject)


def test_equal_ids_that_mean_other_regions_are_refused(profiles):
    regions = replace(profiles.regions, names=tuple(map(str, profiles.regions.ids)))
    shuffled = replace(regions, centres_mm=np.random.default_rng(0).permutation(regions.centres_mm))
    with pytest.raises(bf.InputError, match="mean other regions"):
        match_regions(regions, shuffled)


def test_a_parcellation_with_its_sides_swapped_is_refused(profiles):
    mirrored = replace(profiles.regions, centres_mm=profiles.regions.centres_mm * [-1, 1, 1])
    with pytest.raises(bf.InputError, match="left and right are swapped"):
        match_regions(profiles.regions, mirrored)


def test_a_corner_scores_its_angle_and_a_tight_bend_scores_nothing():
    arc = np.linspace(0, np.pi, 50)[:, None]
    hairpin = [[-50, 4, 0], *(4 * np.c_[np.sin(arc), np.cos(arc), 0 * arc]), [-50, -4, 0]]
    corner = [[-41, 0, 0], [0, 0, 0], [60 * np.cos(1.2), 60 * np.sin(1.2), 0]]
    kinks = form_of(resample(bf.Tractogram.from_streamlines([hairpin, corner]), NODES), 60)[:, -1]
    np.testing.assert_allclose(kinks, [0.3, 1.2], atol=0.01)


def test_a_probability_map_counts_each_streamline_once_in_a_voxel():
    tracts = bf.Tractogram.from_streamlines([[[0, 0, 0], [2, 0, 0], [0, 0, 0]], [[1, 0, 0], [3, 0, 0]]])
    image = probability_map(tracts, np.array([0.5, 0.6]), Grid((5, 1, 1), np.eye(4)))
    np.testing.assert_allclose(image.ravel(), [0.5, 0.8, 0.8, 0.6, 0], atol=1e-6)
