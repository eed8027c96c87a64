"""The components of the standard atlas, and the prior of their weights."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np


class Kind(IntEnum):
    """What a component was learned from.

    The first three are of a bundle. The border holds unlabelled streamlines that fit a bundle poorly, and the
    background those that fit none.
    """

    TEMPLATE = 0
    PEOPLE = 1
    FRAGMENT = 2
    BACKGROUND = 3
    BORDER = 4


@dataclass(frozen=True, eq=False)
class PathComponents:
    """Clusters of paths in the atlas's space.

    Attributes
    ----------
    mean, scatter : (components, ORDERS, 3) and (components, SIZE, SIZE)
        Of the streamlines that each was learned from, in mm and mm².
    bundle, kind : (components,)
        The position of its bundle, or -1 for the background, and its ``Kind``.
    weight : (components,)
        Its prior share of all streamlines.
    """

    mean: np.ndarray
    scatter: np.ndarray
    bundle: np.ndarray
    kind: np.ndarray
    weight: np.ndarray

    def __len__(self) -> int:
        return len(self.weight)

    def select(self, which: np.ndarray) -> "PathComponents":
        """Those picked by positions or a mask."""
        return PathComponents(*(getattr(self, field.name)[which] for field in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence["PathComponents"]) -> "PathComponents":
        """One after another."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))
