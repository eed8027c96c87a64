"""A fitted norm."""

import itertools
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.wording import counted, listed
from bayesfiber.normative.covariates import Covariates
from bayesfiber.normative.regression import Moments, Predictive
from bayesfiber.normative.scores import NormativeScores, z_scores
from bayesfiber.normative.whole_brain import whole_brain_p
from bayesfiber.report.reported import ReportedFit
from bayesfiber.studies.formula import split_formula
from bayesfiber.studies.tract_profiles import TractProfiles, profile_names, tract_offsets

# A profile whose misfit falls this many times when it is turned round was read from the other end.
_MISFIT = 4.0
# Nobody's typical node lies this many spreads from the norm, but other units or another scalar do.
_FOREIGN = 8.0


class NormativeFit(ReportedFit):
    """How healthy profiles vary. It holds no control's own values, ids or covariates, and so no ``observed_data``."""

    kind = "normative"
    paged_by = "normative.page:norm_page"

    @cached_property
    def nodes(self) -> pd.DataFrame:
        """``tractID`` and ``nodeID``, after ``scalar`` if there are several."""
        units = self.groups["units"]
        return pd.DataFrame({name: units[name].values for name in ("scalar", "tractID", "nodeID") if name in units})

    @cached_property
    def covariates(self) -> Covariates:
        """The variables, and the ranges and levels that the controls had."""
        return Covariates.stored(self.settings["covariates"])

    def score(self, profiles: TractProfiles) -> NormativeScores:
        """Score people who are not among the controls; for those, see `NormativeModel.held_out`.

        Returns
        -------
        NormativeScores
            ``scores`` has a z for each node, and ``people`` a p for each scan. A scan that the norm cannot speak for,
            such as one from a new site, is left out and named.

        Examples
        --------
        >>> bf.load_posterior("out/normative").score(bf.load_profiles("new.csv", "subjects.csv")).people
        """
        values = self._at_own_nodes(profiles)
        reasons = self.covariates.obstacles(profiles.scans, profiles.covariates_name)
        reasons[np.isnan(values).all(axis=1)] = "no value at the norm's nodes"
        if (reasons != "").all():
            raise InputError(
                f"{profiles.covariates_name}: nobody can be scored. For {profiles.scans['subjectID'].iloc[0]}, "
                f"{reasons[0]}. Mend the table, or fit a norm whose controls are like these people."
            )
        for reason, who in profiles.scans["subjectID"].groupby(reasons.to_numpy()):
            if reason:
                note_dropped(profiles.name, f"scans that cannot be scored: {reason} ({listed(who.unique())})", len(who))
        values, scans = values[reasons == ""], profiles.scans[(reasons == "").to_numpy()].reset_index(drop=True)
        expected = self._expected(scans)
        if np.nanmedian(np.abs(values - expected.centre) / expected.scale) > _FOREIGN:
            raise InputError(
                f"{profiles.name}: its values are about {np.nanmedian(values):.2g}, and the norm's about "
                f"{np.median(expected.centre):.2g}. Give the same scalar, in the same units."
            )
        if not profiles.keep_directions:
            self._turn_reversed(values, expected, scans)
        p = whole_brain_p(z_scores(values, expected), self.nodes, self.groups["reference"])
        table = scans[[name for name in ("subjectID", "sessionID") if name in scans]].join(p).assign(control=False)
        return NormativeScores(table, self.nodes, values, expected, self.settings["formula"], self.settings["controls"])

    def predict(self, covariates: pd.DataFrame) -> pd.DataFrame:
        """The centiles ``2.5`` to ``97.5`` of healthy people, for each ``row`` of covariates and each node."""
        if reason := next(filter(None, self.covariates.obstacles(covariates, "The table")), None):
            raise InputError(f"The norm has no centiles where {reason}. Give covariates like the controls'.")
        expected = self._expected(covariates)
        blank = NormativeScores(covariates, self.nodes, expected.centre, expected, self.settings["formula"], 0)
        tables = [blank.centiles(row).drop(columns="value").assign(row=row) for row in range(len(covariates))]
        return pd.concat(tables, ignore_index=True)

    @property
    def answer(self) -> str:
        tracts, ranges = self.nodes["tractID"].nunique(), self.covariates.ranges
        spans = "".join(f"; {name} from {low:g} to {high:g}" for name, (low, high) in ranges.items())
        people = f"{self.settings['controls']:,} healthy people"
        return f"A norm of {self.settings['formula']} along {counted(tracts, 'tract')}, from {people}{spans}."

    def _expected(self, people: pd.DataFrame) -> Predictive:
        units = self.groups["units"]
        standard = Moments(*(units[name].values for name in Moments._fields)).predictive(*self.covariates.rows(people))
        return standard.in_units(units["centre"].values, units["scale"].values)

    def _at_own_nodes(self, profiles: TractProfiles) -> np.ndarray:
        values, nodes = profiles.side_by_side(split_formula(self.settings["formula"])[0])
        theirs, ours = (
            table["nodeID"].groupby(profile_names(table)).agg(["min", "max"]) for table in (nodes, self.nodes)
        )
        shared, whole = theirs.index.intersection(ours.index), self.settings["node_ranges"]
        if shared.empty:
            raise InputError(
                f"{profiles.name} has none of the norm's tracts: it has {listed(theirs.index, 3)}, and the norm "
                f"{listed(ours.index, 3)}. Name them alike."
            )
        for tract in shared:
            if theirs.loc[tract].tolist() != whole[tract]:
                raise InputError(
                    f"{profiles.name}: the nodes of {tract} run from {theirs['min'][tract]} to {theirs['max'][tract]}, "
                    f"and the norm's from {whole[tract][0]} to {whole[tract][1]}. Sample them as the controls' were."
                )
        note_dropped(profiles.name, "tracts that the norm lacks", len(theirs) - len(shared))
        at = pd.MultiIndex.from_frame(nodes).get_indexer(pd.MultiIndex.from_frame(self.nodes))
        return np.where(at >= 0, values[:, at], np.nan)

    def _turn_reversed(self, values: np.ndarray, expected: Predictive, scans: pd.DataFrame) -> None:
        turned = []
        for nodes in itertools.starmap(slice, itertools.pairwise(tract_offsets(self.nodes))):
            centre, scale = expected.centre[:, nodes], expected.scale[:, nodes]
            # The spread about a profile's own level, so that a tract that is low throughout is not turned.
            forward, backward = (
                pd.DataFrame((own - centre) / scale).var(axis=1).to_numpy()
                for own in (values[:, nodes], values[:, nodes][:, ::-1])
            )
            rows = forward > _MISFIT * np.maximum(backward, 0.5)
            values[rows, nodes] = values[rows, nodes][:, ::-1]
            turned += [f"{self.nodes['tractID'][nodes.start]} of {who}" for who in scans["subjectID"][rows]]
        if turned:
            note(f"Profiles that ran against the norm ({len(turned):,}) were turned round: {listed(turned, 5)}.")
