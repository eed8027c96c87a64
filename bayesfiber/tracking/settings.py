"""How streamlines are traced, and which are kept."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

from bayesfiber.core.errors import InputError
from bayesfiber.running.options import Flag, Options

MANY_DIRECTIONS = 30
MAX_STEPS = 100_000
# GFA grows with b: at b = 1000, a GFA of 0.05 would leave out half of the white matter.
_LOW_B = 1600.0


@dataclass(frozen=True, kw_only=True)
class Tracking(Options):
    """Settings of tracking. Those left as None follow the scan; `filled` gives them.

    ``fact`` follows the tensor, ``peak`` the nearest peak of the fiber ODF, and ``probabilistic`` draws from it.
    White matter, where streamlines start and stay, is above both ``min_fa`` and ``min_gfa``; giving either replaces
    the default of both.
    """

    algorithm: Annotated[
        Literal["auto", "fact", "peak", "probabilistic"], Flag("auto is peak from 30 directions, and else fact.")
    ] = "auto"
    count: Annotated[int | None, Flag("Streamlines to keep; 100,000, or 500 for a bundle.", low=1, high=10**9)] = None
    max_seeds: Annotated[
        int | None, Flag("Most seeds to try; 100 × count, at least a million.", low=1, high=10**12)
    ] = None
    step_mm: Annotated[float | None, Flag("Step in mm; 1, or half a voxel if that is less.")] = None
    max_angle: Annotated[float | None, Flag("Sharpest turn in degrees; 40, or 30 if probabilistic.")] = None
    min_length_mm: Annotated[float, Flag("Shortest streamline to keep, in mm.")] = 20.0
    max_length_mm: Annotated[float, Flag("Longest streamline to keep, in mm.")] = 250.0
    min_fa: Annotated[float | None, Flag("White matter's lowest FA; 0.2 unless GFA is used.", low=0, high=1)] = None
    min_gfa: Annotated[float | None, Flag("White matter's lowest GFA; 0.05 for ODFs over b = 1600.", low=0, high=1)] = (
        None
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.min_length_mm < self.max_length_mm < 1e4:
            raise InputError(
                f"--min-length is {self.min_length_mm:g} and --max-length {self.max_length_mm:g} mm. "
                "Give a minimum of 0 or more, below a maximum of under 10,000."
            )
        limits = {
            "--step": (self.step_mm, self.max_length_mm / MAX_STEPS, self.max_length_mm),
            "--max-angle": (self.max_angle, 10 if self.algorithm == "probabilistic" else 1, 90),
        }
        for flag, (value, low, high) in limits.items():
            if value is not None and not low <= value <= high:
                raise InputError(f"{flag} is {value:g}. Give {low:g} to {high:,.0f}.")

    def filled(self, directions: int, bval: float, voxel_mm: float, bundle: bool) -> Self:
        """The same, without ``auto`` or None, for a scan's richest shell and smallest voxel edge."""
        algorithm = self.algorithm
        if algorithm == "auto":
            algorithm = "peak" if directions >= MANY_DIRECTIONS else "fact"
        fa, gfa = self.min_fa or 0.0, self.min_gfa or 0.0
        if self.min_fa is None and self.min_gfa is None:
            fa, gfa = (0.2, 0.0) if algorithm == "fact" or bval <= _LOW_B else (0.0, 0.05)
        count = self.count or (500 if bundle else 100_000)
        return replace(
            self,
            algorithm=algorithm,
            count=count,
            max_seeds=self.max_seeds or max(100 * count, 1_000_000),
            step_mm=self.step_mm or round(min(1.0, voxel_mm / 2), 4),
            max_angle=self.max_angle or (30.0 if algorithm == "probabilistic" else 40.0),
            min_fa=fa,
            min_gfa=gfa,
        )
