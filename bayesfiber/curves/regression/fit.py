"""A fitted population model."""

from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayesfiber.core.errors import InputError
from bayesfiber.core.wording import counted
from bayesfiber.curves.fitting.scored import ScoredFit
from bayesfiber.curves.regression.problem import by_person
from bayesfiber.curves.regression.sizes import length_interval

LISTED_SCORES = 5


class PopulationFit(ScoredFit):
    """How a bundle changes with each term of a formula, and how people and their scans vary."""

    kind = "population"
    paged_by = "curves.pages.population:population_page"

    @cached_property
    def effects(self) -> pd.DataFrame:
        """Each ``term`` with its ``p`` value, and its ``displacement_mm`` with a 95% interval from ``low`` to ``high``.

        ``p`` tests shape and mix together. The displacement is that of the mean curve, as a root mean square along
        it: between two levels of a category, or for one unit of a number.
        """
        rows = []
        for term, found in self.settings["terms"].items():
            moves = self._draws_of(term, "displacement")
            rows.append((term, found["p"], *length_interval(moves.reshape(len(moves), -1) / np.sqrt(moves.shape[2]))))
        return pd.DataFrame(rows, columns=["term", "p", "displacement_mm", "low", "high"])

    def along(self, term: str | None = None) -> pd.DataFrame:
        """A term's ``displacement_mm`` at each ``node`` of the mean curve (``x``, ``y``, ``z``), with 95% intervals.

        A term of one column also has its direction: ``right_mm``, ``forward_mm`` and ``up_mm``.
        """
        moves = self._draws_of(term, "displacement")
        sizes = [length_interval(node.reshape(len(moves), -1)) for node in moves.transpose(2, 0, 1, 3)]
        direction = moves[:, 0].mean(axis=0) if moves.shape[1] == 1 else np.full(moves.shape[2:], np.nan)
        columns = ["x", "y", "z", "displacement_mm", "low", "high", "right_mm", "forward_mm", "up_mm"]
        table = pd.DataFrame(np.hstack([self.groups["bundle"]["course"].values, sizes, direction]), columns=columns)
        return table.reset_index(names="node")

    def mix(self, term: str | None = None) -> pd.DataFrame:
        """For each ``column`` of a term, the ``change`` in each ``sub_bundle``'s ``share``, with a 95% interval."""
        grouping, posterior = np.eye(self.sub_bundle_of.max() + 1)[self.sub_bundle_of], self.groups["posterior"]
        shares, tables = self.groups["scans"]["shares"].values.mean(axis=0) @ grouping, []
        for column in np.flatnonzero(np.any(self._contrast(term), axis=0)):
            changes = posterior["share_change"].values[:, :, column] @ grouping
            low, high = np.quantile(changes, [0.025, 0.975], axis=(0, 1))
            found = {"share": shares, "change": changes.mean(axis=(0, 1)), "low": low, "high": high}
            name = posterior["column"].values[column]
            tables.append(pd.DataFrame({"column": name, "sub_bundle": range(len(shares)), **found}))
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def icc(self) -> pd.DataFrame:
        """For ``shape`` and ``mix``, the share of a scan's variance that is its person's, with a 95% interval.

        The formula's terms are taken out first. It is empty unless some people have several scans.
        """
        posterior, scans, rows = self.groups["posterior"], self.groups["scans"], {}
        shape = self.groups["bundle"]["is_shape"].values > 0
        for name, kind in (("shape", shape), ("mix", ~shape)):
            if "scan_sd" in posterior and kind.any():
                sizes = np.bincount(scans["stratum_of"].values)
                people = (posterior["person_sd"].values[..., kind] ** 2).sum(axis=-1) @ sizes / sizes.sum()
                rest = (posterior["scan_sd"].values ** 2 + scans["sampling_variance"].values.mean(axis=0))[..., kind]
                rows[name] = np.quantile(people / (people + rest.sum(axis=-1)), [0.5, 0.025, 0.975])
        return pd.DataFrame.from_dict(rows, orient="index", columns=["icc", "low", "high"])

    @property
    def measures(self) -> pd.DataFrame:
        """Each ``scan``'s mean ``length_mm`` and ``volume_mm3``, its largest scores of shape, and its shares.

        Where head size was taken out, ``size`` is the scan's relative to the mean; length and volume still hold it.
        """
        scans = self.groups["scans"]
        names = ["fibers", "length_mm", "volume_mm3", *["size"] * (self.settings["register"] == "similarity")]
        shares = scans["shares"].values @ np.eye(self.sub_bundle_of.max() + 1)[self.sub_bundle_of]
        table = scans[names].to_dataframe().join(scans["scores"][:, :LISTED_SCORES].to_pandas())
        return table.assign(**{f"share_{at}": share for at, share in enumerate(shares.T)}).reset_index()

    @property
    def sub_bundle_of(self) -> np.ndarray:
        """For each tile: its part where gaps divide the bundle, and otherwise itself."""
        part = self.groups["bundle"]["part"].values
        return part if part.any() else np.arange(len(part))

    def log_likelihood(self) -> xr.DataArray:
        """Of each person's scores, in mm and in shares."""
        posterior, scans = self.groups["posterior"], self.groups["scans"]
        person, design = scans["person"].values, scans["design"].values
        found = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], person.max() + 1))
        effect, person_sd = posterior["effect"].values, posterior["person_sd"].values
        scan_sd = posterior["scan_sd"].values if "scan_sd" in posterior else np.zeros(found.shape[:2])
        values, sampling, stratum = (scans[name].values for name in ("scores", "sampling_variance", "stratum_of"))
        for at in np.ndindex(found.shape[:2]):
            weight, gap, own = (
                1 / (scan_sd[at] ** 2 + sampling),
                values - design @ effect[at],
                person_sd[at][stratum] ** 2,
            )
            terms = np.stack([weight, weight * gap, weight * gap**2 + np.log(2 * np.pi / weight)], axis=1)
            precision, pull, alone = by_person(terms, person).sum(axis=1).swapaxes(0, 1)
            found[at] = (own * pull**2 / (1 + own * precision) - np.log1p(own * precision) - alone).sum(axis=1) / 2
        return self._pointwise("scores", found, "person")

    @property
    def answer(self) -> str:
        scans, sentences = self.groups["scans"], []
        people = f"{counted(scans.sizes['scan'], 'scan')} of {scans.sizes['subject']:,} people"
        if term := self.settings["term"]:
            row = self.effects.set_index("term").loc[term]
            differs = "differs" if row["p"] <= 0.05 else "is not shown to differ"
            sentences.append(
                f"In {people}, the bundle {differs} with {term} (p = {row['p']:.2g}). Its course moves by "
                f"{row['displacement_mm']:.2g} mm {self.unit_of(term)} (95% interval {row['low']:.2g} to "
                f"{row['high']:.2g})."
            )
            largest = (mix := self.mix()).loc[mix["change"].abs().idxmax()]
            # Where no gap divides the sub-bundles, a displacement changes their shares too, and that is no finding.
            own_finding = self.groups["bundle"]["part"].values.any() or row["low"] == 0
            if row["p"] <= 0.05 and own_finding and largest["low"] * largest["high"] > 0:
                change, low, high = 100 * largest[["change", "low", "high"]]
                sentences.append(
                    f"The share of sub-bundle {largest['sub_bundle']} changes most, by {change:+.2g} percentage points "
                    f"({low:+.2g} to {high:+.2g})."
                )
        if len(self.icc):
            icc, low, high = self.icc.loc["shape"]
            sentences.append(f"The ICC of its shape is {icc:.2f} ({low:.2f} to {high:.2f}).")
        return " ".join(sentences) or f"The bundle was measured in {people}."

    def unit_of(self, term: str) -> str:
        """What a term's displacement is per, in words."""
        if len(self._contrast(term)) > 1:
            return f"between two values of {term}"
        references = self.settings["references"]
        return f"from that of {references[term]}" if term in references else f"for each unit of {term}"

    def _contrast(self, term: str | None) -> np.ndarray:
        if (term := term or self.settings["term"]) not in self.settings["terms"]:
            raise InputError(f"The formula has no term {term!r}. Its terms are: {', '.join(self.settings['terms'])}.")
        return np.array(self.settings["terms"][term]["contrast"])

    def _draws_of(self, term: str | None, name: str) -> np.ndarray:
        """(draws, rows of the term's contrast, ...)."""
        values = self.groups["posterior"][name].values
        return np.einsum("rc,dc...->dr...", self._contrast(term), values.reshape(-1, *values.shape[2:]))
