"""Simulated bundles of arcs, and smooth warps that turn one real bundle into many people's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from bayesfiber.core.tractogram import Tractogram


def simulate_bundles(
    sizes: Sequence[int], rng: Generator, *, gap_mm: float = 20.0, shift_mm: float = 0.0, name: str = "simulated"
) -> tuple[Tractogram, np.ndarray]:
    """Arcs in bundles that lie ``gap_mm`` apart and differ in height, and the bundle of each.

    Within a bundle, position, height and length each vary by 2 mm. ``shift_mm`` moves all of them upwards.
    """
    bundle = np.repeat(np.arange(len(sizes)), sizes)
    along = np.linspace(-1, 1, 30)
    height, reach, sway = rng.normal(0, 2, (3, len(bundle), 1))
    x = gap_mm * bundle[:, None] + (6 + sway) * np.sin(np.pi * along) / 2
    y = (40 + reach) * along
    z = shift_mm + (20 + 0.4 * gap_mm * bundle[:, None] + height) * (1 - along**2) * (1 + 0.4 * along)
    curves = np.stack([x, y, z], axis=2) + rng.normal(0, 2, (len(bundle), 1, 3))
    return Tractogram.from_streamlines(curves, name), bundle


def simulate_scans(
    mixes: Sequence[Sequence[float]], fibers: int, rng: Generator, **options: float
) -> dict[str, Tractogram]:
    """A scan for each row of ``mixes``, the chances of its bundles; ``options`` go to ``simulate_bundles``."""
    names = [f"scan-{number + 1:02}" for number in range(len(mixes))]
    return {
        name: simulate_bundles(rng.multinomial(fibers, mix).tolist(), rng, name=name, **options)[0]
        for name, mix in zip(names, mixes, strict=True)
    }


def warped(tracts: Tractogram, size_mm: float, rng: Generator, wavelength_mm: float = 120.0) -> Tractogram:
    """The streamlines under a smooth random displacement whose root-mean-square length is about ``size_mm``."""
    waves = 12
    frequency = rng.normal(0, 2 * np.pi / wavelength_mm / np.sqrt(3), (3, waves))
    phases = np.cos(tracts.points @ frequency + rng.uniform(0, 2 * np.pi, waves))
    displacement = phases @ rng.normal(0, size_mm * np.sqrt(2 / (3 * waves)), (waves, 3))
    return replace(tracts, points=(tracts.points + displacement).astype(np.float32))


def with_repeats(tracts: Tractogram, share: float, rng: Generator) -> Tractogram:
    """The streamlines in a new order and in random directions, with exact repeats making up ``share`` of the whole."""
    extra = rng.integers(len(tracts), size=round(len(tracts) * share / (1 - share)))
    order = rng.permutation(np.concatenate([np.arange(len(tracts)), extra]))
    return Tractogram.from_streamlines((tracts[at][:: rng.choice([-1, 1])] for at in order), tracts.name)
