"""Left against right: each pair of tracts becomes one tract, with two rows for each scan."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note_dropped
from bayesfiber.core.wording import listed
from bayesfiber.io.tables.cells import column_key
from bayesfiber.studies.tract_profiles import TractProfiles

_SIDE = re.compile(r"(?<![^\W_])(?i:left|right|lh|rh|l|r)(?![^\W_])|(?:^|(?<=[a-z]))(?:Left|Right)(?=[A-Z]|$)")


def asks_for_sides(terms: str, profiles: TractProfiles) -> str | None:
    """The word ``side`` or ``hemisphere``, if the terms use it and no covariate has that name."""
    words = re.findall(r"(?i)(?<![\w.])(?:side|hemisphere)(?![\w.])", terms)
    return next((word for word in words if column_key(word) not in map(column_key, profiles.scans.columns)), None)


def without_side(tract: str) -> str:
    """Such as ``Arcuate`` for ``Left Arcuate``."""
    return re.sub(r"([\W_])[\W_]+", r"\1", _SIDE.sub("", tract)).strip(" _-.") or "tract"


def left_beside_right(profiles: TractProfiles, column: str) -> TractProfiles:
    """The tracts that have both sides, with ``column`` as a covariate whose levels are ``left`` and ``right``."""
    sides: dict[str, dict[str, np.ndarray]] = {}
    for tract in profiles.tracts:
        if len(found := _SIDE.findall(tract)) == 1:
            sides.setdefault(without_side(tract), {})[found[0][0].lower()] = np.flatnonzero(
                profiles.nodes["tractID"] == tract
            )
    pairs = {name: both for name, both in sides.items() if len(both) == 2}
    if not pairs:
        raise InputError(
            f"{profiles.name}: {column} needs tracts in pairs, such as CST_L and CST_R, but it has "
            f"{listed(profiles.tracts, 5)}. Name the sides so, or give a covariate called {column}."
        )
    if uneven := [name for name, both in pairs.items() if len(both["l"]) != len(both["r"])]:
        raise InputError(f"{profiles.name}: the two sides of {uneven[0]} differ in their nodes. Sample them alike.")
    note_dropped(profiles.name, "tracts without a partner on the other side", len(profiles.tracts) - 2 * len(pairs))
    left, right = (np.concatenate([both[side] for both in pairs.values()]) for side in "lr")
    names = np.repeat(list(pairs), [len(both["l"]) for both in pairs.values()])
    return replace(
        profiles,
        values={name: np.vstack([table[:, left], table[:, right]]) for name, table in profiles.values.items()},
        scans=pd.concat([profiles.scans.assign(**{column: side}) for side in ("left", "right")], ignore_index=True),
        nodes=profiles.nodes.iloc[left].assign(tractID=names).reset_index(drop=True),
    )
