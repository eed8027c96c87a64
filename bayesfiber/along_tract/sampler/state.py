"""What the along-tract sampler reads, and what it changes. Short tracts are padded to the waves of the longest."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

VARIANCE_SHAPE = 1.0
TAIL_SHAPE, TAIL_RATE = 2.0, 0.1
# Standard deviations of logarithms: of a group's spread over all tracts, of its spread in one band of one tract about
# that, and of a source's spread beside a scan's noise.
GROUP_SPREAD, LOCAL_SPREAD, SOURCE_SPREAD = 0.5, 0.2, 1.0


class Priors(NamedTuple):
    """The constants of the declaration that a user can set."""

    effect_scale: float
    max_bandwidth: float
    covariate_scale: float
    subject_scale: float


class Gaps(NamedTuple):
    """Profile ``i`` lacks ``nodes[offsets[i]:offsets[i + 1]]``, and enters a like slice of ``rows`` by ``weights``.

    ``basis`` (tracts, nodes, waves) has each tract's waves, and ``band`` each wave's band.
    """

    tracts: np.ndarray
    nodes: np.ndarray
    offsets: np.ndarray
    rows: np.ndarray
    weights: np.ndarray
    row_offsets: np.ndarray
    basis: np.ndarray
    band: np.ndarray


class Data(NamedTuple):
    """A study as independent contrasts, in standard units.

    Attributes
    ----------
    design : (tracts, rows, columns)
        The last ``tested`` columns are the term under test.
    present, loads : (tracts, rows), (tracts, rows, sources)
    group : (rows,)
        Whose spread a row has; 0 is the group that the others are measured against.
    real, typical : (tracts, waves)
        Whether a wave is no padding, and its rough variance.
    in_band : (bands, waves)
    """

    design: np.ndarray
    tested: int
    present: np.ndarray
    loads: np.ndarray
    group: np.ndarray
    real: np.ndarray
    typical: np.ndarray
    in_band: np.ndarray
    gaps: Gaps

    @property
    def band_sizes(self) -> np.ndarray:
        """The number of waves, (tracts, bands)."""
        return self.real @ self.in_band.T


@dataclass
class State:
    """One chain. ``waves`` (tracts, waves, rows) follows ``gap``, and ``precision`` is (tracts, bands, rows).

    ``precision`` holds all that weighs a row apart from its wave's ``variance``: its group, its sources, and the gamma
    variable that makes its errors a t. ``log_spreads`` is (tracts, bands, groups and then sources).
    """

    waves: np.ndarray
    gap: np.ndarray
    coefficient: np.ndarray
    variance: np.ndarray
    precision: np.ndarray
    amplitude: np.ndarray
    bandwidth: np.ndarray
    tail: np.ndarray
    group_level: np.ndarray
    log_spreads: np.ndarray
