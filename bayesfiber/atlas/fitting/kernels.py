"""Turn profiles into what the multinomial mixture models: counts of a stated total, and standardised form."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesfiber.atlas.profiles.connectivity import Profiles
from bayesfiber.atlas.profiles.form import FORM
from bayesfiber.core.errors import InputError

KERNELS = ("connectivity", "course", "ends", "length", "shape")
DEFAULT_TOTAL = 20.0

# How the total is divided among the three kinds of count.
_SHARES = {"connectivity": 1.0, "course": 14.0, "ends": 5.0}
# The spread of each quantity of FORM within a component, at the default total.
_SPREADS = np.array([0.32, 0.19, 0.067, 0.1, 0.063, 0.028, 0.16])
# Smaller shares hardly matter, and leaving them out makes sampling several times as fast.
_LEAST_SHARE = 3e-3


@dataclass(frozen=True)
class Kernels:
    """Which of ``KERNELS`` describe a streamline, and the ``total`` that its counts are scaled to.

    Profiles are not counts of independent trials, so the total is a setting: it says how much one streamline's
    profile is to be believed. The precision of length and shape grows in step with it.
    """

    names: tuple[str, ...] = KERNELS
    total: float = DEFAULT_TOTAL

    def __post_init__(self) -> None:
        if unknown := [name for name in self.names if name not in KERNELS]:
            raise InputError(f"There is no kernel {unknown[0]!r}. Choose among {', '.join(KERNELS)}.")
        if not self.counted:
            raise InputError("The kernels must include connectivity, course or ends.")
        if not 1 <= self.total <= 1e4:
            raise InputError(f"The total is {self.total}. Give a number from 1 to 10,000.")

    @property
    def counted(self) -> list[str]:
        """The kernels that count regions."""
        return [name for name in _SHARES if name in self.names]

    @property
    def measured(self) -> list[int]:
        """The positions in ``FORM`` that are used."""
        return [at for at in range(len(FORM)) if ("shape" if at else "length") in self.names]

    def feature_names(self, regions: Sequence[str]) -> tuple[list[str], list[str]]:
        """Of the measures, and of the counts."""
        return [FORM[at] for at in self.measured], [f"{name}: {region}" for name in self.counted for region in regions]

    def fractions(self, profiles: Profiles) -> np.ndarray:
        """The counted kernels side by side, each row summing to 1."""
        parts = []
        for name in self.counted:
            values = getattr(profiles, name)
            parts.append(np.where(values >= _LEAST_SHARE, values * np.float32(_SHARES[name]), 0))
        shares = np.concatenate(parts, axis=1)
        return shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-30)

    def standardised(self, form: np.ndarray) -> np.ndarray:
        """The measures in use, in units of their spread within a component."""
        scales = np.sqrt(self.total / DEFAULT_TOTAL) / _SPREADS
        return (form * scales.astype(form.dtype))[:, self.measured]

    def statistics(self, profiles: Profiles) -> np.ndarray:
        """For each streamline: 1, its standardised measures, and its counts."""
        ones = np.ones((len(profiles), 1), np.float32)
        return np.concatenate([ones, self.standardised(profiles.form), self.total * self.fractions(profiles)], axis=1)

    def split(self, statistics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The measures, and the counts."""
        return statistics[:, 1 : 1 + len(self.measured)], statistics[:, 1 + len(self.measured) :]

    def best_scores(self, statistics: np.ndarray) -> np.ndarray:
        """The score that each streamline would get from a component made for it alone."""
        form, counts = self.split(statistics)
        logs = np.log(np.maximum(counts / np.float32(self.total), np.float32(1e-30)))
        return (0.5 * np.einsum("sf,sf->s", form, form) + np.einsum("sf,sf->s", counts, logs)).astype(float)
