"""Traits of twins, and their split into independent contrasts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.wording import listed

# The kinds of contrast: sum and difference of an identical pair, those of a fraternal pair, and either twin alone.
KIND_SIGN = np.array([1.0, -1.0, 1.0, -1.0, 0.0, 0.0])
KIND_RELATEDNESS = np.array([1.0, 1.0, 0.5, 0.5, 1.0, 0.5])
KIND_FRATERNAL = KIND_RELATEDNESS < 1
HEAVY_TAILS = 5.0  # Excess kurtosis.


@dataclass(frozen=True, eq=False)
class Contrasts:
    """One trait as independent numbers: (first ± second) / √2 for each whole pair, and each lone twin's value.

    ``design`` (contrasts, terms) is transformed as ``value`` is; ``kind`` indexes ``KIND_SIGN``.
    """

    value: np.ndarray
    design: np.ndarray
    kind: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Twins:
    """Measurements of twin pairs.

    Attributes
    ----------
    values : (pairs, 2, traits) float64
        NaN where a twin or a measurement is missing.
    identical : (pairs,) bool
        True for a monozygotic pair.
    traits : tuple of str
    covariates : (pairs, 2, len(terms)) float64 or None
        Without an intercept. A twin with a NaN here counts as missing.
    terms : tuple of str
    regions : tuple of str
        Where the traits are the connections of a network, its regions.
    transform : str
        What was done to the values.
    """

    values: np.ndarray
    identical: np.ndarray
    traits: tuple[str, ...]
    covariates: np.ndarray | None = None
    terms: tuple[str, ...] = ()
    name: str = "twins"
    regions: tuple[str, ...] = ()
    transform: str = "none"

    def __post_init__(self) -> None:
        pairs = len(self.identical)
        found = (pairs, 2, 0) if self.covariates is None else self.covariates.shape
        if self.values.shape != (pairs, 2, len(self.traits)) or found != (pairs, 2, len(self.terms)):
            raise InputError(
                f"{self.name}: the arrays do not fit {pairs} pairs, {len(self.traits)} traits and {len(self.terms)} "
                "terms. Give values as (pairs, 2, traits) and covariates as (pairs, 2, terms)."
            )
        if self.identical.dtype != bool:
            raise InputError(f"{self.name}: identical is not boolean. Give True for each monozygotic pair.")
        if np.isinf(self.values).any():
            raise InputError(f"{self.name}: some values are infinite. Mark a missing value with NaN.")
        if len(set(self.traits)) < len(self.traits):
            raise InputError(f"{self.name}: two traits have the same name. Rename one.")

    def __repr__(self) -> str:
        pairs = f"{self.identical.sum():,} identical and {(~self.identical).sum():,} fraternal pairs"
        return f"<Twins {self.name!r}: {pairs}; {listed(self.traits, 5)}>"

    @cached_property
    def covariate_means(self) -> np.ndarray:
        """Where the covariates are centred, (terms,)."""
        return np.zeros(0) if self.covariates is None else np.nanmean(self.covariates, axis=(0, 1))

    @cached_property
    def design(self) -> np.ndarray:
        """A column of ones, then the centred covariates; (pairs, 2, 1 + terms)."""
        ones = np.ones((len(self.identical), 2, 1))
        return ones if self.covariates is None else np.concatenate([ones, self.covariates - self.covariate_means], 2)

    @cached_property
    def present(self) -> np.ndarray:
        """Which values can be used, (pairs, 2, traits)."""
        return ~np.isnan(self.values) & np.isfinite(self.design).all(axis=2, keepdims=True)

    @cached_property
    def extremes(self) -> np.ndarray:
        """Each trait's least and greatest value, (2, traits)."""
        low = self.values.min(axis=(0, 1), where=self.present, initial=np.inf)
        return np.stack([low, self.values.max(axis=(0, 1), where=self.present, initial=-np.inf)])

    @cached_property
    def binary(self) -> np.ndarray:
        """Whether each trait takes just two values, and so is modelled by a liability."""
        low, high = self.extremes
        return (low < high) & ((self.values == low) | (self.values == high) | ~self.present).all(axis=(0, 1))

    def contrasts(self, trait: int) -> Contrasts:
        """The contrasts of the trait at this position."""
        present = self.present[:, :, trait]
        rows = np.concatenate([self.design, self.values[:, :, trait, None]], axis=2)
        whole = present[:, 0] & present[:, 1]
        first, second, alone = rows[whole, 0], rows[whole, 1], rows[present & ~whole[:, None]]
        stacked = np.concatenate([(first + second) / np.sqrt(2), (first - second) / np.sqrt(2), alone])
        sums = np.where(self.identical[whole], 0, 2)
        lone = np.where(self.identical[np.nonzero(present & ~whole[:, None])[0]], 4, 5)
        return Contrasts(stacked[:, -1], stacked[:, :-1], np.concatenate([sums, sums + 1, lone]))

    def select_traits(self, positions: np.ndarray) -> "Twins":
        """The same people, with these traits alone."""
        return replace(self, values=self.values[:, :, positions], traits=tuple(self.traits[at] for at in positions))

    def transformed(self, transform: str) -> "Twins":
        """The traits after ``none``, ``log`` (log(x + 1)), ``rank`` (normal scores) or ``auto``.

        ``auto`` gives two values to a trait that most people have at its least or greatest, and ranks heavy tails.
        """
        if transform == "none":
            return self
        if transform == "log":
            if (negative := (self.values < 0).any(axis=(0, 1))).any():
                trait = self.traits[negative.argmax()]
                raise InputError(f"{self.name}: {trait} is negative in places. Use rank, not log.")
            return replace(self, values=np.log1p(self.values), transform=transform)
        if transform == "rank":
            return self._ranked(~self.binary, transform)
        if transform != "auto":
            raise InputError(f"There is no transform {transform!r}. Choose auto, none, log or rank.")
        twins = self._split_at_ends()
        kurtosis = [pd.Series(twins.values[:, :, at].ravel()).kurt() for at in range(len(self.traits))]
        if not (heavy := ~twins.binary & (np.array(kurtosis) > HEAVY_TAILS)).any():
            return twins
        note(f"Traits with heavy tails ({heavy.sum():,}) became normal scores: {self._named(heavy)}. See --transform.")
        return twins._ranked(heavy, transform)

    def _split_at_ends(self) -> "Twins":
        """No transform makes such a trait normal, and its ties would shrink the correlations. A liability is right."""
        low, high = self.extremes
        floor, ceiling = (
            2 * ((self.values == end) & self.present).sum(axis=(0, 1)) > self.present.sum(axis=(0, 1))
            for end in (low, high)
        )
        if not (tied := (floor | ceiling) & (low < high) & ~self.binary).any():
            return self
        note(
            f"Traits that most people have at one end, such as 0 ({tied.sum():,}), became whether a person is at that "
            f"end, and their shares are a liability's: {self._named(tied)}. See --transform."
        )
        higher = np.where(floor, self.values > low, self.values >= high)
        return replace(self, values=np.where(tied & ~np.isnan(self.values), higher, self.values), transform="auto")

    def _ranked(self, chosen: np.ndarray, transform: str) -> "Twins":
        values = self.values.copy()
        for at in np.flatnonzero(chosen):
            ranks = pd.Series(values[:, :, at].ravel()).rank()
            values[:, :, at] = ndtri((ranks.to_numpy() - 0.375) / (ranks.count() + 0.25)).reshape(-1, 2)
        return replace(self, values=values, transform=transform)

    def _named(self, chosen: np.ndarray) -> str:
        return listed(np.array(self.traits)[chosen], 3)
