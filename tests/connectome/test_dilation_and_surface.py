"""The compiled steps against slow, literal readings of Algorithms 1 and 2 of Zhang et al. (2018)."""

import itertools
from collections import Counter
from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bayesfiber import Tractogram, build_connectome
from bayesfiber.connectome.dilation import dilate, dilate_in_steps
from bayesfiber.core.image import Parcellation
from bayesfiber.core.notes import collect_notes

seeds = st.integers(0, 10**6)


def literal_dilation(regions, white):
    grown = regions.copy()
    for centre in np.argwhere(white & (regions < 0)):
        counts, nearest = Counter(), {}
        for step in itertools.product(range(-2, 3), repeat=3):
            voxel = centre + step
            if (voxel >= 0).all() and (voxel < regions.shape).all() and (label := regions[tuple(voxel)]) >= 0:
                counts[label] += 1
                nearest[label] = min(nearest.get(label, 99), sum(part**2 for part in step))
        for label in sorted(counts, key=lambda label: (-counts[label], nearest[label], label)):
            if nearest[label] < 3:
                grown[tuple(centre)] = label
                break
    return grown


@given(seeds, st.sampled_from([0.03, 0.1, 0.4]), st.integers(1, 3))
def test_dilation_equals_the_literal_algorithm(seed, density, passes):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 7, 3))
    parcellation = Parcellation.from_labels(rng.integers(1, 5, shape) * (rng.random(shape) < density), np.eye(4))
    parcellation = replace(parcellation, white=parcellation.white & (rng.random(shape) < 0.8))
    expected = [parcellation.regions]
    for _ in range(passes + 1):
        expected.append(literal_dilation(expected[-1], parcellation.white))
    np.testing.assert_array_equal(dilate(parcellation, passes).regions, expected[passes])
    grown, reached = dilate_in_steps(parcellation, passes)
    np.testing.assert_array_equal(grown.regions, expected[passes])
    for done, regions in enumerate(expected):
        np.testing.assert_array_equal(reached <= done, regions >= 0)


def crosses(line, voxel):
    """Whether a line in voxel coordinates passes through a voxel, by clipping each segment to its box."""
    times = (voxel + np.array([-0.5, 0.5])[:, None, None] - line[:-1]) / np.diff(line, axis=0)
    return (np.maximum(times.min(axis=0).max(axis=1), 0) < np.minimum(times.max(axis=0).min(axis=1), 1)).any()


def contour(labels, label):
    padded, faces = np.pad(labels, 1), np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    return [v for v in np.argwhere(labels == label) if any(padded[tuple(v + 1 + face)] != label for face in faces)]


@given(seeds, st.sampled_from([0.0, 1.7, 3.1]))
def test_connected_surface_area_equals_the_literal_algorithm(seed, radius):
    rng = np.random.default_rng(seed)
    labels = np.kron(rng.integers(0, 4, (2, 2, 2)), np.ones((4, 3, 3), int))
    labels[0, 0, 0] = 1
    affine = np.eye(4)
    affine[:3, :3] = Rotation.random(random_state=seed).as_matrix() * rng.uniform(0.8, 1.2, 3)
    lines = [rng.uniform(-0.49, np.array(labels.shape) - 0.51, (3, 3)) for _ in range(8)]
    parcellation, tracts = Parcellation.from_labels(labels, affine), Tractogram.from_streamlines(lines)
    with collect_notes():
        network = build_connectome(tracts.transformed(affine), parcellation, plain=True, radius_mm=radius)
    voxels, volume = np.argwhere(labels >= 0), np.linalg.det(affine)
    for first, second in itertools.combinations_with_replacement(parcellation.ids, 2):
        joining = [
            line
            for line in lines
            if {labels[tuple(np.rint(line[end]).astype(int))] for end in (0, -1)} == {first, second}
        ]
        boundary = [voxel for label in {first, second} for voxel in contour(labels, label)] if joining else []
        union = np.zeros(len(voxels), bool)
        for centre in boundary:
            if any(crosses(line, centre) for line in joining):
                union |= np.linalg.norm((voxels - centre) @ affine[:3, :3].T, axis=1) <= radius * (1 + 1e-5)
        assert np.isclose(network["csa"].loc[str(first), str(second)], union.sum() * volume)
        assert np.isclose(network["weighted_csa"].loc[str(first), str(second)], union.sum() / max(len(boundary), 1))
