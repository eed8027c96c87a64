"""The weights of a network, summed a chunk at a time."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesfiber.connectome.extraction import Assigned
from bayesfiber.connectome.scalars import Along, ScalarMap
from bayesfiber.connectome.surface import ConnectedSurface
from bayesfiber.core.arguments import between_commas
from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Image, Parcellation
from bayesfiber.core.notes import note_dropped

WEIGHTS = ("count", "binary", "length", "clusters", "csa", "weighted_csa")
_STATISTICS = ("mean", "max")


def choose_weights(asked: str | Sequence[str] | None, scalars: Collection[str]) -> list[str]:
    """The weights to make; all by default. ``mean`` and ``max`` stand for those of every scalar."""
    known = [*WEIGHTS, *(f"{statistic}_{name}" for name in scalars for statistic in _STATISTICS)]
    if asked is None:
        return known
    chosen: list[str] = []
    for weight in between_commas(asked):
        prefix = f"{weight}_" if weight in _STATISTICS else None
        matches = [name for name in known if name == weight or (prefix and name.startswith(prefix))]
        if not matches:
            raise InputError(
                f"There is no weight {weight!r}. Choose from {', '.join(known)}; --scalar NAME=IMAGE adds mean_NAME "
                "and max_NAME."
            )
        chosen += matches
    if not chosen:
        raise InputError(f"--weights names no weight. Choose from {', '.join(known)}.")
    return list(dict.fromkeys(chosen))


@dataclass(frozen=True, eq=False)
class Measured:
    """What the images say about the streamlines of one chunk."""

    assigned: Assigned
    along: Mapping[str, Along]
    contacts: np.ndarray | None


class Tally:
    """Running sums for each connection. ``measure`` may run on any thread; ``add`` takes its results in order."""

    def __init__(self, wanted: Sequence[str], parcellation: Parcellation, scalars: Mapping[str, Image]) -> None:
        self._wanted, self._regions = wanted, len(parcellation.ids)
        self._maps = {
            name: ScalarMap(image) for name, image in scalars.items() if {f"mean_{name}", f"max_{name}"} & set(wanted)
        }
        self._surface = ConnectedSurface(parcellation) if {"csa", "weighted_csa"} & set(wanted) else None
        size = self._regions**2
        self.streamlines = np.zeros(size, np.int64)
        self._weight, self._length = np.zeros(size), np.zeros(size)
        self._sums = {name: (np.zeros(size), np.zeros(size), np.full(size, -np.inf)) for name in self._maps}

    def measure(self, assigned: Assigned) -> Measured:
        """Look up the images and the regions' boundaries."""
        along = {name: scalar.along(assigned.tracts, assigned.lines) for name, scalar in self._maps.items()}
        if self._surface is None:
            return Measured(assigned, along, None)
        lines = replace(assigned.tracts, per_point={}, per_streamline={}).select(assigned.lines)
        return Measured(assigned, along, self._surface.contacts(lines, assigned.connections))

    def add(self, measured: Measured, kept: np.ndarray, weights: np.ndarray) -> None:
        """Add the assigned streamlines that are marked ``kept``; ``weights`` has one for each assigned."""
        assigned, source = measured.assigned, measured.assigned.tracts.name
        connections, weights = assigned.connections[kept], weights[kept].astype(float)
        np.add.at(self.streamlines, connections, 1)
        np.add.at(self._weight, connections, weights)
        if assigned.lengths_mm is not None:
            np.add.at(self._length, connections, weights * assigned.lengths_mm[kept])
        for name, along in measured.along.items():
            (total, weight, most), image = self._sums[name], self._maps[name].name
            known = ~np.isnan(along.mean[kept])
            np.add.at(total, connections[known], (weights * along.mean[kept])[known])
            np.add.at(weight, connections[known], weights[known])
            np.maximum.at(most, connections[known], along.maximum[kept][known])
            note_dropped(source, f"points outside {image}, from its look-ups only", along.outside)
            note_dropped(source, f"streamlines with no value in {image}, from its weights only", int((~known).sum()))
        if self._surface is not None and measured.contacts is not None:
            self._surface.add(measured.contacts[kept[measured.contacts[:, 0]]])

    def matrices(self, clusters: Mapping[int, int], radius_mm: float, weighted: bool) -> dict[str, np.ndarray]:
        """Each wanted weight as a symmetric matrix: 0 with no connection, NaN for one that meets no value."""
        present = np.flatnonzero(self.streamlines)
        with np.errstate(invalid="ignore"):
            values = {
                "count": (self._weight if weighted else self.streamlines)[present],
                "binary": np.ones(len(present), np.int64),
                "length": self._length[present] / self._weight[present],
                "clusters": np.array([clusters.get(connection, 0) for connection in present.tolist()], np.int64),
            }
            for name, (total, weight, most) in self._sums.items():
                values[f"mean_{name}"] = total[present] / weight[present]
                values[f"max_{name}"] = np.where(weight[present] > 0, most[present], np.nan)
        if self._surface is not None:
            values["csa"] = self._surface.volumes_mm3(present, radius_mm)
            values["weighted_csa"] = values["csa"] / self._surface.surfaces_mm3(present)
        return {name: self._square(present, values[name]) for name in self._wanted}

    def csa_by_radius(self, radii_mm: Sequence[float]) -> dict[float, np.ndarray]:
        """The CSA of each connection that is present, at other radii; empty if CSA was not wanted."""
        present, surface = np.flatnonzero(self.streamlines), self._surface
        return {} if surface is None else {radius: surface.volumes_mm3(present, radius) for radius in radii_mm}

    def _square(self, connections: np.ndarray, values: np.ndarray) -> np.ndarray:
        matrix = np.zeros((self._regions, self._regions), values.dtype)
        lower, higher = np.divmod(connections, self._regions)
        matrix[lower, higher] = matrix[higher, lower] = values
        return matrix
