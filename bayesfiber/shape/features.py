"""Fibers as a few numbers each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.shape.distinct import Distinct

if TYPE_CHECKING:
    from bayesfiber.shape.space import ShapeSpace

COMPONENTS = ("shape", "translation", "rotation")


@dataclass(frozen=True, eq=False, repr=False)
class ShapeFeatures:
    """One row for each streamline of a tractogram, in its order.

    Attributes
    ----------
    shape : (streamlines, coefficients)
        FPCA coefficients of the aligned curve, in mm of root-mean-square displacement.
    translation : (streamlines, 3)
        The centroid, in RAS+ mm.
    rotation : (streamlines, 3)
        Axis times angle, in radians, of the rotation that turns the fiber onto the template.
    curves : (streamlines, nodes, 3)
        A coarse copy of each fiber, for pictures and for finding its neighbours.
    index, source_count, name
        As in the tractogram.
    """

    shape: np.ndarray
    translation: np.ndarray
    rotation: np.ndarray
    curves: np.ndarray
    distinct: Distinct
    index: np.ndarray
    source_count: int
    name: str
    space: "ShapeSpace"

    def __len__(self) -> int:
        return len(self.shape)

    def __repr__(self) -> str:
        return f"<ShapeFeatures of {self.name!r}: {len(self):,} streamlines, {len(self.distinct.first):,} distinct>"

    def matrix(self, components: Sequence[str]) -> np.ndarray:
        """The chosen components side by side, (streamlines, features)."""
        return np.hstack([getattr(self, component) for component in components])


def check_components(components: Sequence[str] | str) -> tuple[str, ...]:
    """The named components, in their standard order. A string holds names between commas."""
    names = components.split(",") if isinstance(components, str) else components
    chosen = {name.strip().lower() for name in names}
    if not chosen or chosen - set(COMPONENTS):
        raise InputError(f"Cannot use the components {list(names)}. Choose one or more of {', '.join(COMPONENTS)}.")
    return tuple(name for name in COMPONENTS if name in chosen)
