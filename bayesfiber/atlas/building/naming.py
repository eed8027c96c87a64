"""Give an atlas's bundles other names."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesfiber.atlas.fitting.components import Components
from bayesfiber.core.errors import InputError
from bayesfiber.core.wording import listed
from bayesfiber.io.tractograms.labels import UNASSIGNED


def renamed(
    components: Components, groups: Mapping[str, xr.Dataset], names: Mapping[str, str]
) -> tuple[Components, dict[str, xr.Dataset]]:
    """Bundles with one name pool their components. A bundle without a new name keeps its own."""
    if unknown := [name for name in names if name not in components.bundles]:
        raise InputError(
            f"The atlas has no bundle {listed(unknown, 5)}. Name its own bundles: {listed(components.bundles, 5)}."
        )
    names = {old: str(new) for old, new in names.items() if not pd.isna(new)}
    if UNASSIGNED in names.values():
        raise InputError(f"The name {UNASSIGNED!r} is kept for streamlines that fit no bundle. Choose another.")
    given = [names.get(name) or name for name in components.bundles]
    distinct = tuple(dict.fromkeys(given))
    into = np.array([distinct.index(name) for name in given])
    share = np.bincount(into, components.share)
    within = components.share / share[into]
    pooling = (into == np.arange(len(distinct))[:, None]) * within

    def pooled(values: np.ndarray) -> np.ndarray:
        return pooling @ np.nan_to_num(values)

    merged = replace(
        components,
        bundles=distinct,
        share=share,
        strength=np.exp(pooled(np.log(components.strength))),
        bundle_of=into[components.bundle_of],
        part=components.part * within[components.bundle_of],
    )
    old, largest, alone = groups["bundles"], pooling.argmax(axis=1), np.bincount(into) == 1
    bundles = old.isel(bundle=largest).assign(
        streamlines=("bundle", np.bincount(into, old["streamlines"].values).astype(np.int64)),
        held_out_accuracy=("bundle", pooled(old["held_out_accuracy"].values)),
        log_odds=(("bundle", "region"), pooled(old["log_odds"].values)),
        **{  # type: ignore[arg-type]
            end: ("bundle", np.where(alone, old[end].values[largest], np.nan))
            for end in ("strength_low", "strength_high")
        },
    )
    gallery = groups["gallery"].assign(label=("shown", into[groups["gallery"]["label"].values]))
    return merged, {**groups, "bundles": bundles, "gallery": gallery}
