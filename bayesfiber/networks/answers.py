"""The connections that differ, as a table and in words."""

from collections import Counter

import numpy as np
import pandas as pd

from bayesfiber.networks.study import NetworkStudy
from bayesfiber.studies.effects import claim, effect_sizes, sentence, size_in_words


def with_sizes(study: NetworkStudy, results: pd.DataFrame, passed: np.ndarray, strength: pd.Series) -> pd.DataFrame:
    """The rows that ``passed``, the strongest first, with the size of their effects."""
    order = strength[passed].sort_values(ascending=False, kind="stable").index.to_numpy()
    rows = results.iloc[order].reset_index(drop=True)
    return rows.join(effect_sizes(study, study.values, rows["effect"].to_numpy(), order))


def describe_connections(study: NetworkStudy, found: pd.DataFrame, tested: int, criterion: str) -> str:
    """The answer, from the table of `with_sizes`."""
    if found.empty:
        return f"No connection was found where {claim(study, study.scalar)} ({criterion})."
    first, signs = found.iloc[0], set(np.sign(found["effect"].dropna()))
    said = claim(study, study.scalar, first["effect"] if len(signs) == 1 else np.nan)
    hub, count = Counter([*found["region_1"], *found["region_2"]]).most_common(1)[0]
    share = f"; {'all' if count == len(found) else count} of them reach region {hub}" * (2 * count > len(found) > 2)
    size = size_in_words(study, first)
    clearest = f"The clearest joins {first['region_1']} and {first['region_2']}{f': {size}' * bool(size)}."
    return f"{sentence(f'{said} in {len(found):,} of {tested:,} connections ({criterion}){share}')} {clearest}"
