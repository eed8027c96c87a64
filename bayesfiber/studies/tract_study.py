"""A study of tract profiles, screened for the faults that would mislead a test."""

import itertools
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.wording import listed
from bayesfiber.studies.directions import against_the_rest, mirror_each_other, odd_parts
from bayesfiber.studies.formula import split_formula
from bayesfiber.studies.sides import asks_for_sides, left_beside_right
from bayesfiber.studies.study import Question, Study, pose_question
from bayesfiber.studies.tract_profiles import TractProfiles, tract_offsets


@dataclass(frozen=True, eq=False)
class TractStudy(Study):
    """``nodes`` has ``tractID`` and ``nodeID`` for each column of ``values``, after ``scalar`` if there are several."""

    nodes: pd.DataFrame

    @cached_property
    def offsets(self) -> np.ndarray:
        """Where each tract's nodes start, and where the last one's end."""
        return tract_offsets(self.nodes)


def prepare_study(profiles: TractProfiles, question: Question) -> TractStudy:
    """Apply a formula such as ``fa ~ group + age``, noting the scans that it cannot use."""
    scalars, terms = split_formula(question.formula)
    if side := asks_for_sides(terms, profiles):
        profiles = left_beside_right(profiles, side)
    values, nodes = profiles.side_by_side(scalars)
    study = pose_question(question, values, profiles.scans, profiles.name, profiles.covariates_name)
    study = TractStudy(**{one.name: getattr(study, one.name) for one in fields(study)}, nodes=nodes)
    if missing := int(np.isnan(study.values).sum()):
        note(
            f"{missing:,} of {study.values.size:,} values of {study.scalar} are missing; each node uses the scans that "
            "have it."
        )
    if profiles.keep_directions:
        return study
    batches = {
        f"{name} = {level}": (values == level).to_numpy()
        for name, values in study.design.frame.items()
        if name in study.design.variables[study.term] and (values.nunique() == 2 or name in study.design.references)
        for level in values.unique()
    }
    return replace(study, values=turned_alike(study.values, nodes, study.scans, batches, study.name))


def turned_alike(
    values: np.ndarray, nodes: pd.DataFrame, scans: pd.DataFrame, batches: dict[str, np.ndarray], name: str
) -> np.ndarray:
    """The values with reversed profiles turned round. Refuses where only one of the ``batches`` tells them apart."""
    spans = [slice(*span) for span in itertools.pairwise(tract_offsets(nodes))]
    tracts = nodes["tractID"].to_numpy()[[span.start for span in spans]]
    parts = {at: found for at, span in enumerate(spans) if (found := odd_parts(values[:, span])) is not None}
    turned = {tract: np.zeros(len(values), bool) for tract in tracts}
    for at, found in parts.items():
        turned[tracts[at]] |= against_the_rest(found)
    # Scans that one pipeline turned are plain in the lopsided tracts, and then show it as a batch in the others.
    suspects = [np.any(list(turned.values()), axis=0), np.sum(list(turned.values()), axis=0) > 1]
    for at, found in parts.items():
        own = turned[tracts[at]]
        if mirrored := [batch for batch in suspects if mirror_each_other(found, batch)]:
            own |= mirrored[-1]
        found = np.where(own[:, None], -found, found)
        if level := next((level for level, batch in batches.items() if mirror_each_other(found, batch)), None):
            raise InputError(
                f"{name}: in {tracts[at]}, the profiles with {level} look like the others read from the other end: "
                f"{listed(scans['subjectID'][batches[level]].unique(), 5)}. Turn them round; or, if all run the same "
                "way, give --keep-directions."
            )
    which = [f"{tract} of {who}" for tract, own in turned.items() for who in scans["subjectID"][own]]
    if not which:
        return values
    note(f"Profiles that ran from the other end ({len(which):,}) were turned round: {listed(which, 5)}.")
    values = values.copy()
    for span, tract in zip(spans, tracts, strict=True):
        values[turned[tract], span] = values[turned[tract], span][:, ::-1]
    return values
