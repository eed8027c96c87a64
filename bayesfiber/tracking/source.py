"""What tracking starts from, once a scan or a file of peaks has been read and checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfiber.core.image import Grid
from bayesfiber.tracking.inspection import Inspection
from bayesfiber.tracking.propagation import Field
from bayesfiber.tracking.settings import Tracking


@dataclass(frozen=True, eq=False)
class FiberSource:
    """Directions on a ``grid`` near RAS+, with the ``rules`` filled in for them; ``stored`` is the file's own grid.

    ``colours`` (x, y, z, 3) shows the directions, ``maps`` are the images to write, and ``quality`` goes into the
    summary. ``threshold_flag`` lowers the bar for white matter. The rest are parts of the methods paragraph:
    ``fitted`` in whole sentences, ``followed`` after "traced by", and ``white`` after "within".
    """

    name: str
    grid: Grid
    stored: Grid
    mask: np.ndarray
    directions: Field
    rules: Tracking
    inspection: Inspection
    colours: np.ndarray
    maps: Mapping[str, np.ndarray]
    quality: Mapping[str, Any]
    threshold_flag: str
    fitted: str
    followed: str
    white: str
    citations: Sequence[str]
