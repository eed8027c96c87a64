"""Find the profiles that were read from the other end.

A profile is the sum of a symmetric part and an antisymmetric one, and turning it round negates the second. Along a
tract whose shape is lopsided, the antisymmetric parts so fall into two opposite clouds.
"""

import numpy as np
from scipy.fft import dct

# The clouds' distance from 0, in their own standard deviations, from which single profiles can be placed.
_CLEAR = 3.0
_FEWEST_PROFILES, _FEWEST_NODES, _WAVES = 6, 10, 16


def odd_parts(profiles: np.ndarray) -> np.ndarray | None:
    """The antisymmetric cosine waves of (scans, nodes), in units of their spread; NaN for a profile with half missing.

    The spread is that of the symmetric waves on either side, which turning a profile leaves alone.
    """
    known = np.isfinite(profiles)
    usable = known.mean(axis=1) > 0.5
    if usable.sum() < _FEWEST_PROFILES or profiles.shape[1] < _FEWEST_NODES:
        return None
    filled, nodes = profiles[usable], np.arange(profiles.shape[1])
    for row in np.flatnonzero(np.isnan(filled).any(axis=1)):
        filled[row] = np.interp(nodes, nodes[known[usable][row]], filled[row, known[usable][row]])
    waves = dct(filled, norm="ortho")[:, : min(_WAVES, profiles.shape[1] - 1) // 2 * 2 + 1]
    spread = waves[:, ::2].std(axis=0)
    if not spread.all():
        return None
    parts = np.full((len(profiles), len(spread) - 1), np.nan)
    parts[usable] = waves[:, 1::2] / np.sqrt(spread[:-1] * spread[1:])
    return parts


def against_the_rest(parts: np.ndarray) -> np.ndarray:
    """The profiles that plainly run against most of the others."""
    usable = np.isfinite(parts[:, 0])
    along = parts @ np.linalg.eigh(parts[usable].T @ parts[usable])[1][:, -1]
    along *= np.sign(np.median(along[usable])) or 1
    size, spread = np.median(np.abs(along[usable])), np.abs(along[usable]).std()
    # A spread that is small only by chance would turn a profile that is merely odd.
    plain = (along < -size / 2) & (size > _CLEAR * max(spread, 1))
    # Where many are reversed, one that only leans that way is likelier reversed than odd.
    return along < 0 if plain.sum() > 0.1 * usable.sum() else plain


def mirror_each_other(parts: np.ndarray, batch: np.ndarray) -> bool:
    """Whether the mean shape of the scans in ``batch`` is that of the others turned round, and is lopsided."""
    sides = [parts[np.isfinite(parts[:, 0]) & (batch == inside)] for inside in (True, False)]
    if min(map(len, sides)) < 3:
        return False
    first, second = (side.mean(axis=0) for side in sides)
    noise = sum(side.var(axis=0, ddof=1).sum() / len(side) for side in sides)
    apart, together = (((first + sign * second) ** 2).sum() for sign in (-1, 1))
    spread = np.mean([side.var(axis=0, ddof=1).sum() for side in sides])
    return bool(apart > max(10 * noise, spread) and together < min(apart / 8, 3 * noise))
