"""From twins to what the ACE model works on: usable traits, their scales, and their sums of squares."""

from dataclasses import dataclass

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note_dropped
from bayesfiber.twins.likelihood import Squares
from bayesfiber.twins.traits import KIND_SIGN, Contrasts, Twins

LEAST_PAIRS = 5


@dataclass(frozen=True, eq=False)
class Scales:
    """``centre`` (traits, terms) is each trait's mean, then zeros. ``variance`` (traits,) is what least squares on
    the covariates leaves. ``spread`` (terms,) is 1, then each covariate's standard deviation."""

    centre: np.ndarray
    variance: np.ndarray
    spread: np.ndarray


def usable_traits(twins: Twins) -> Twins:
    """The traits that can be fitted; the others are counted, by reason."""
    whole = twins.present[:, 0] & twins.present[:, 1]
    pairs = np.stack([whole[twins.identical].sum(axis=0), whole[~twins.identical].sum(axis=0)])
    few = pairs.min(axis=0) < LEAST_PAIRS
    differ = whole & (twins.values[:, 0] != twins.values[:, 1])
    # With no differences within identical pairs, E is 0 and the likelihood has no maximum.
    alike = ~few & (differ[twins.identical].sum(axis=0) < LEAST_PAIRS)
    if (few | alike).all():
        best = pairs[:, pairs.min(axis=0).argmax()] if len(twins.traits) else (0, 0)
        raise InputError(
            f"{twins.name}: no trait can be fitted; the fullest has {best[0]} whole identical and {best[1]} whole "
            f"fraternal pairs. Give at least {LEAST_PAIRS} of each, and a trait that differs within identical pairs."
        )
    note_dropped(twins.name, f"traits with under {LEAST_PAIRS} whole pairs of either zygosity", few.sum())
    note_dropped(twins.name, f"traits that differ within under {LEAST_PAIRS} identical pairs", alike.sum())
    return twins.select_traits(np.flatnonzero(~(few | alike)))


def scales_of(twins: Twins) -> Scales:
    """The units in which the default priors are stated."""
    spread = np.nanstd(twins.design, axis=(0, 1))
    spread[0] = 1
    if (spread == 0).any():
        raise InputError(f"{twins.name}: the covariate {twins.terms[spread.argmin() - 1]} is constant. Leave it out.")
    centre, variance = np.zeros((len(twins.traits), len(spread))), np.empty(len(twins.traits))
    for trait, name in enumerate(twins.traits):
        present = twins.present[:, :, trait]
        values, design = twins.values[:, :, trait][present], twins.design[present] / spread
        centre[trait, 0] = values.mean()
        values = values - centre[trait, 0]
        variance[trait] = np.mean((values - design @ np.linalg.lstsq(design, values)[0]) ** 2)
        if variance[trait] <= 1e-12 * values.var():
            raise InputError(f"{twins.name}: the covariates determine the trait {name}. Leave out one or the other.")
    return Scales(centre, variance, spread)


def squares_of(contrasts: Contrasts, scales: Scales, trait: int) -> Squares:
    """One trait's sufficient statistics, in the units of ``scales``."""
    value = (contrasts.value - contrasts.design @ scales.centre[trait]) / np.sqrt(scales.variance[trait])
    rows = np.column_stack([contrasts.design / scales.spread, value])
    groups = [rows[contrasts.kind == kind] for kind in range(len(KIND_SIGN))]
    gram, residuals = (
        np.stack([group.T @ group for group in groups]),
        value - rows[:, :-1] @ np.linalg.lstsq(rows[:, :-1], value)[0],
    )
    return Squares(
        gram, np.array([float(len(group)) for group in groups]), np.bincount(contrasts.kind, residuals**2, len(groups))
    )
