import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

from bayesfiber.along_tract.profiling.bundle_sets import load_bundles
from bayesfiber.along_tract.profiling.profiles import profile_bundles
from bayesfiber.along_tract.profiling.transforms import load_transform
from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid, Image
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.core.warp import AffineWarp, values_at
from bayesfiber.io.images.files import load_image, save_image
from bayesfiber.io.tractograms.files import load_tractogram, save_tractogram
from bayesfiber.shape.correspondence import matching_nodes
from bayesfiber.shape.registration import register

pytestmark = pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")

GRID = Grid((40, 40, 40), np.array([[-2.0, 0, 0, 39], [0, 2, 0, -39], [0, 0, 2, -39], [0, 0, 0, 1]]))
CENTRES = AffineWarp(GRID.affine)(np.moveaxis(np.indices(GRID.shape), 0, -1))
RAMP = Image(np.float32(CENTRES[..., 1] + 100), GRID)


def arches(rng, count=12):
    angle = np.linspace(0.2, np.pi - 0.2, 40)
    arch = np.column_stack([0 * angle, -25 * np.cos(angle), 20 * np.sin(angle)])
    return [arch + rng.normal(0, 2, 3) for _ in range(count)]


def profile_of(bundle, image=RAMP, **options):
    return profile_bundles({"b": bundle}, {"fa": image}, **options).means["fa"].to_numpy()


def test_a_real_bundle_agrees_with_dipy_under_the_same_weights(dataset):
    from dipy.stats.analysis import afq_profile
    from dipy.tracking.streamline import Streamlines

    folder = dataset("hcp1065")
    bundle = load_bundles([folder / "tracts.tck"], folder / "bundles.csv")["Association_ArcuateFasciculusL"]
    image, weights = load_image(folder / "qa_2mm.nii.gz"), np.random.default_rng(0).dirichlet(np.ones(len(bundle)))
    ours = profile_bundles({"b": replace(bundle, per_streamline={"probability": weights})}, {"qa": image}, clean=False)
    lines = Streamlines([line.astype(float) for line in bundle])
    theirs = afq_profile(image.data, lines, image.grid.affine, orient_by=ours.geometry["b"][0], weights=weights)
    np.testing.assert_allclose(ours.means["qa"], theirs, atol=1e-6)


@given(st.integers(0, 999), st.sampled_from(["arc", "elastic"]))
def test_direction_and_order_of_streamlines_do_not_matter(seed, correspondence):
    rng = np.random.default_rng(seed)
    lines = arches(rng, 5)
    mixed = [lines[position][:: rng.choice([-1, 1])] for position in rng.permutation(5)]
    one, other = (profile_of(Tractogram.from_streamlines(b), correspondence=correspondence) for b in (lines, mixed))
    np.testing.assert_allclose(one, other, atol=0.05 if correspondence == "elastic" else 1e-4)
    assert one[0] < one[-1]


def test_elastic_nodes_meet_at_a_bend_that_arc_length_misses():
    def elbow(before, after):
        return np.array([[0, -before, 0], [0, 0, 0], [0, 0, after]])

    bundle = Tractogram.from_streamlines([elbow(before, 60 - before) for before in (20, 25, 30, 35, 40)])
    bends = {
        way: np.linalg.norm(matching_nodes(bundle, 100, way, like=elbow(25, 35)), axis=2).argmin(axis=1)
        for way in ("arc", "elastic")
    }
    assert np.ptp(bends["arc"]) > 30
    assert np.abs(bends["elastic"] - 99 * 25 / 60).max() < 2


def test_missing_voxels_are_not_averaged_in():
    data = np.where(CENTRES[..., 2] > 10, np.nan, 0.5).astype(np.float32)
    profile = profile_of(Tractogram.from_streamlines(arches(np.random.default_rng(0))), Image(data, GRID))
    assert np.isnan(profile[50])
    np.testing.assert_allclose(profile[np.isfinite(profile)], 0.5)


def test_a_bundle_in_another_space_is_refused():
    with pytest.raises(InputError, match="different spaces"):
        profile_of(Tractogram.from_streamlines([line + 200 for line in arches(np.random.default_rng(0))]))


def test_registration_recovers_a_known_warp():
    def truth(points):
        turned = points @ Rotation.from_euler("z", 8, degrees=True).as_matrix() * 1.05 + [4, -3, 2]
        return turned + 2.5 * np.sin(points[..., [1, 2, 0]] / 9)

    texture = gaussian_filter(np.random.default_rng(0).normal(size=GRID.shape), 1.5)
    subject = Image(np.float32((np.linalg.norm(CENTRES / [28, 32, 26], axis=-1) < 1) * (1 + 4 * texture)), GRID)
    other = Grid((36, 36, 36), np.array([[2.0, 0, 0, -38], [0, 2, 0, -33], [0, 0, 2, -36], [0, 0, 0, 1]]))
    places = AffineWarp(other.affine)(np.moveaxis(np.indices(other.shape), 0, -1))
    template = Image(np.float32(np.nan_to_num(values_at(subject, truth(places)))), other)
    points = np.random.default_rng(1).uniform(-14, 14, (200, 3))
    errors = {
        method: np.linalg.norm(register(template, subject, method)[0](points) - truth(points), axis=1).mean()
        for method in ("affine", "syn")
    }
    assert errors["syn"] < 0.8 < errors["affine"] < 3


@pytest.mark.skipif(not shutil.which("tcktransform"), reason="MRtrix3 is not installed")
def test_a_field_moves_points_as_mrtrix_does(tmp_path):
    import nibabel

    field = CENTRES + 3 * np.sin(CENTRES[..., ::-1] / 10)
    nibabel.Nifti1Image(np.float32(field), GRID.affine).to_filename(tmp_path / "field.nii")
    bundle = Tractogram.from_streamlines(arches(np.random.default_rng(0)))
    save_tractogram(bundle, tmp_path / "in.tck")
    subprocess.run(
        ["tcktransform", "-quiet", "-nthreads", "0", "in.tck", "field.nii", "out.tck"], cwd=tmp_path, check=True
    )
    ours = load_transform(tmp_path / "field.nii")(bundle.points)
    np.testing.assert_allclose(ours, load_tractogram(tmp_path / "out.tck").points, atol=1e-3)


def test_transforms_that_would_be_misread_are_refused(tmp_path):
    np.savetxt(tmp_path / "flirt.mat", np.eye(4))
    (tmp_path / "itk.txt").write_text("#Insight Transform File V1.0\nParameters: 1 0 0 0 1 0 0 0 1 0 0 0\n")
    save_image(RAMP, tmp_path / "one.nii")
    for name, message in (("flirt.mat", "--template-image"), ("itk.txt", "not one affine"), ("one.nii", "its shape")):
        with pytest.raises(InputError, match=message):
            load_transform(tmp_path / name)
    with pytest.raises(InputError, match="not displacements"):
        profile_of(Tractogram.from_streamlines(arches(np.random.default_rng(0))), carry=lambda points: points / 50)
