"""Default lengths are an adult's. Infants and animals get them in proportion to the length of the brain."""

import numpy as np

# The gray matter of the ICBM152 template, from front to back.
ADULT_MM = 182.0
_NEWBORN_MM, _SMALL_ADULT_MM = 110.0, 145.0


def scale_for(length_mm: float) -> float:
    """A brain's length as a share of the template's. Past a newborn's it rises faster, so that all adults get 1."""
    share = np.interp(length_mm, [0, _NEWBORN_MM, _SMALL_ADULT_MM], [0, _NEWBORN_MM / ADULT_MM, 1])
    return float(f"{share:.2g}")
