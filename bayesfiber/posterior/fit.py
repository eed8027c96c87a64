"""What every fitted model can do: diagnose itself, and save itself."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd
import xarray as xr

from bayesfiber.io.output.netcdf import Stored, write_stored
from bayesfiber.posterior.diagnosis import Diagnosis, Finding, diagnose_draws
from bayesfiber.posterior.generations import to_inference_data

FORMAT_VERSION = 2


@dataclass(frozen=True, eq=False, repr=False)
class Fit(ABC):
    """A posterior with all that is needed to read it. Subclasses add no fields, so a loaded fit is whole.

    Attributes
    ----------
    groups : mapping of name to Dataset
        ArviZ's groups (``posterior``, ``sample_stats``, ``observed_data``), ``monitored`` with the label-free
        quantities, and whatever else the model keeps.
    settings : mapping
        Plain JSON: the model's settings, and under ``sampling`` how it was sampled.
    """

    groups: Mapping[str, xr.Dataset]
    settings: Mapping[str, Any]

    kind: ClassVar[str]
    """The model's name in stored files; it never changes."""

    @cached_property
    def idata(self) -> Any:
        """The draws as the installed ArviZ and PyMC take them, under the declaration's names and dims."""
        return to_inference_data(self.groups)

    @property
    def monitored(self) -> xr.Dataset:
        """The quantities that are diagnosed. Label switching does not touch them."""
        return self.groups["monitored"]

    def diagnose(self) -> Diagnosis:
        """A verdict, its reasons, and what to do."""
        return self._diagnosis

    def save(self, path: str | Path, *, force: bool = False) -> None:
        """Write one netCDF file, which ``load_posterior`` and ArviZ both open."""
        settings = {**self.settings, "model": self.kind}
        write_stored(Stored("posterior", FORMAT_VERSION, self.groups, settings), path, force)

    def distribution_of(self, name: str) -> pd.Series:
        """The posterior probability of each value of a monitored count."""
        values = pd.Series(self.monitored[name].values.ravel(), name=name)
        return values.value_counts(normalize=True).sort_index().rename("probability")

    @property
    @abstractmethod
    def answer(self) -> str:
        """The result in a sentence or two."""

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        sampling = self.settings["sampling"]
        findings = [Finding(**finding) for finding in sampling["findings"]]
        if sampling["stopped"] == "budget":
            reason = f"Sampling stopped at its budget, after {sampling['sweeps']:,} sweeps a chain, without passing."
            findings.append(Finding("warn", reason, "Run longer, with a larger --budget or more --draws."))
        return diagnose_draws(self.monitored, sampling["dispersed"], findings)

    def __repr__(self) -> str:
        return f"{self.answer}\n{self.diagnose()}"
