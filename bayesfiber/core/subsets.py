"""Subsets that need no seed."""

import numpy as np


def spread(items: np.ndarray, limit: int) -> np.ndarray:
    """At most ``limit`` items, evenly spaced along the first axis."""
    if len(items) <= limit:
        return items
    return items[((np.arange(limit) + 0.5) * len(items) / limit).astype(int)]
