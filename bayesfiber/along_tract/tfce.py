"""Threshold-free cluster enhancement along a line, exactly.

TFCE(p) is the integral of e(h)^E h^H from 0 to the height at p, where e(h) is the length of the run around p that
reaches h. That length changes only at the heights of nodes, so the integral is a sum of closed forms.
"""

from typing import NamedTuple

import numpy as np

from bayesfiber.core.kernel import inline_kernel, kernel


class Enhancement(NamedTuple):
    """``extent_weight[e]`` is e^E / (H + 1); tract ``i`` has the nodes from ``offsets[i]`` to ``offsets[i + 1]``."""

    offsets: np.ndarray
    extent_weight: np.ndarray
    height_power: float

    @classmethod
    def along(cls, offsets: np.ndarray, extent_power: float, height_power: float) -> "Enhancement":
        """The settings for these tracts, with the exponents E and H."""
        extents = np.arange(np.diff(offsets).max() + 1.0)
        return cls(np.asarray(offsets, np.int64), extents**extent_power / (height_power + 1), float(height_power))


@kernel
def enhance(statistics: np.ndarray, settings: Enhancement) -> np.ndarray:
    """TFCE of each row of (maps, nodes), with the statistic's sign. Runs end at a tract's end, a zero or NaN."""
    enhanced = np.zeros(statistics.shape)
    longest = len(settings.extent_weight)
    area, links = np.empty(longest), np.empty((3, longest), np.int64)
    for row in range(len(statistics)):
        for tract in range(len(settings.offsets) - 1):
            start, end = settings.offsets[tract], settings.offsets[tract + 1]
            while start < end:
                sign = 1.0 if statistics[row, start] > 0 else -1.0
                stop = start
                while stop < end and sign * statistics[row, stop] > 0:
                    area[stop - start] = _raised(sign * statistics[row, stop], settings.height_power)
                    stop += 1
                if stop > start:
                    _enhance_run(area, sign, settings.extent_weight, links, enhanced[row, start:stop])
                start = max(stop, start + 1)
    return enhanced


@kernel
def raise_to_largest(statistics: np.ndarray, settings: Enhancement, largest: np.ndarray) -> None:
    """Raise each of ``largest`` to the greatest size of TFCE in its row of one tract.

    A run's TFCE is at most that of a box as long and as high, so most runs need not be enhanced.
    """
    nodes, weight = statistics.shape[1], settings.extent_weight
    area, links, enhanced = np.empty(nodes + 1), np.empty((3, nodes + 1), np.int64), np.empty(nodes)
    for row in range(len(statistics)):
        start = 0
        while start < nodes:
            sign, stop, height = 1.0 if statistics[row, start] > 0 else -1.0, start, 0.0
            while stop < nodes and sign * statistics[row, stop] > 0:
                height, stop = max(height, sign * statistics[row, stop]), stop + 1
            if weight[stop - start] * _raised(height, settings.height_power) > largest[row]:
                for node in range(start, stop):
                    area[node - start] = _raised(sign * statistics[row, node], settings.height_power)
                _enhance_run(area, 1.0, weight, links, enhanced[: stop - start])
                largest[row] = max(largest[row], enhanced[: stop - start].max())
            start = max(stop, start + 1)


@inline_kernel
def _raised(height: float, power: float) -> float:
    return height * height * height if power == 2 else height ** (power + 1)


@inline_kernel
def _enhance_run(area: np.ndarray, sign: float, weight: np.ndarray, links: np.ndarray, out: np.ndarray) -> None:
    """One run of one sign, in linear time.

    A node's cluster reaches to the nearest lower node on each side, and lasts down to the higher of those two, its
    parent. A stack finds both; a node's value is then its own slab plus its parent's value.
    """
    stack, parent, order = 0, 1, 2
    size, depth, done = len(out), 0, 0
    for right in range(size + 1):
        right_area = area[right] if right < size else 0.0
        while depth and area[links[stack, depth - 1]] >= right_area:
            depth -= 1
            node = links[stack, depth]
            left = links[stack, depth - 1] if depth else -1
            left_area = area[left] if depth else 0.0
            links[parent, node] = left if left_area > right_area else right
            out[node] = sign * weight[right - left - 1] * (area[node] - max(left_area, right_area))
            links[order, done] = node
            done += 1
        links[stack, depth] = right
        depth += 1
    for position in range(size - 1, -1, -1):
        node = links[order, position]
        if links[parent, node] < size:
            out[node] += out[links[parent, node]]
