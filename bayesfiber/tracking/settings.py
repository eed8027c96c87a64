"""How a gradient table is read, how streamlines are traced, and which are kept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

from bayesfiber.core.errors import InputError
from bayesfiber.running.options import Flag, Options

MANY_DIRECTIONS = 30
MAX_STEPS = 100_000
# GFA grows with b: at b = 1000, a GFA of 0.05 would leave out half of the white matter.
_LOW_B = 1600.0
_ADULT_FA, _NEWBORN_FA = 0.2, 0.1
_ADULT_LENGTHS_MM = 20.0, 250.0


def white_fa(high_fa: float) -> float:
    """White matter's lowest FA, in a brain whose most anisotropic twentieth starts at ``high_fa``.

    That is about 0.5 in adults, who all get the usual 0.2. Before myelin forms it is far lower.
    """
    return round(min(max(0.55 * high_fa, _NEWBORN_FA), _ADULT_FA), 2)


@dataclass(frozen=True, kw_only=True)
class TableReading(Options):
    """How a gradient table is read."""

    shells: Annotated[
        Sequence[str | float], Flag("Use these shells only, as in 1000,2000; by default all are read.", commas=True)
    ] = ()
    b0_threshold: Annotated[
        float | None, Flag("Highest b of the reference volumes; 50, or the lowest b if none is so low.", low=0)
    ] = None
    vector_axes: Annotated[
        Literal["auto", "fsl", "voxel", "world"], Flag("The axes of the b-vectors or peaks; auto follows their maker.")
    ] = "auto"
    b_scaling: Annotated[
        Literal["auto", "none", "squared"], Flag("Whether a vector's squared length scales its b-value.")
    ] = "auto"

    def __post_init__(self) -> None:
        given = [self.shells] if isinstance(self.shells, str | int | float) else self.shells
        object.__setattr__(self, "shells", ",".join(map(str, given or ())))
        super().__post_init__()
        self.shell_values()

    def shell_values(self) -> list[float]:
        """The b-values of ``shells``."""
        if not all(str(shell).replace(".", "", 1).isdecimal() for shell in self.shells):
            raise InputError(f"--shells is {','.join(map(str, self.shells))}. Give b-values, as in 1000,2000.")
        return [float(shell) for shell in self.shells]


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
    count: Annotated[int | None, Flag("Streamlines to keep; 100,000, or 500 for a bundle.", low=1, high=10**8)] = None
    max_seeds: Annotated[
        int | None, Flag("Most seeds to try; 100 × count, at least a million.", low=1, high=10**10)
    ] = None
    step_mm: Annotated[float | None, Flag("Step in mm; 1, or half a voxel if that is less.")] = None
    max_angle: Annotated[float | None, Flag("Sharpest turn in degrees; 40, or 30 if probabilistic.")] = None
    min_length_mm: Annotated[float | None, Flag("Shortest streamline to keep; 20 mm, less in a small brain.")] = None
    max_length_mm: Annotated[float | None, Flag("Longest streamline to keep; 250 mm, less in a small brain.")] = None
    min_fa: Annotated[float | None, Flag("White matter's lowest FA; 0.2, less in an infant.", low=0, high=1)] = None
    min_gfa: Annotated[float | None, Flag("White matter's lowest GFA; 0.05 for ODFs over b = 1600.", low=0, high=1)] = (
        None
    )
    min_peak: Annotated[float | None, Flag("For peaks or bedpostx: white matter's weakest first fiber.", low=0)] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        least = self.min_length_mm or 0.0
        most = _ADULT_LENGTHS_MM[1] if self.max_length_mm is None else self.max_length_mm
        if not 0 <= least < most < 1e4:
            raise InputError(
                f"--min-length is {least:g} and --max-length {most:g} mm. "
                "Give a minimum of 0 or more, below a maximum of under 10,000."
            )
        limits = {
            "--step": (self.step_mm, most / MAX_STEPS, most),
            "--max-angle": (self.max_angle, 10 if self.algorithm == "probabilistic" else 1, 90),
        }
        for flag, (value, low, high) in limits.items():
            if value is not None and not low <= value <= high:
                raise InputError(f"{flag} is {value:g}. Give {low:g} to {high:,.0f}.")

    def filled(
        self,
        directions: int,
        bval: float,
        voxel_mm: float,
        bundle: bool,
        size: float = 1.0,
        fa_floor: float = _ADULT_FA,
    ) -> Self:
        """The same, without ``auto`` or None, for a scan's richest shell and smallest voxel edge.

        ``size`` is the brain's against an adult's, and ``fa_floor`` its `white_fa`.
        """
        algorithm = self.algorithm
        if algorithm == "auto":
            algorithm = "peak" if directions >= MANY_DIRECTIONS else "fact"
        fa, gfa = self.min_fa or 0.0, self.min_gfa or 0.0
        if self.min_fa is None and self.min_gfa is None:
            fa, gfa = (fa_floor, 0.0) if algorithm == "fact" or bval <= _LOW_B else (0.0, fa_floor / 4)
        count = self.count or (500 if bundle else 100_000)
        least, most = (float(f"{size * length:.2g}") for length in _ADULT_LENGTHS_MM)
        if self.min_length_mm is not None:
            least, most = self.min_length_mm, most if self.min_length_mm < most else _ADULT_LENGTHS_MM[1]
        return replace(
            self,
            algorithm=algorithm,
            count=count,
            max_seeds=self.max_seeds or max(100 * count, 1_000_000),
            step_mm=self.step_mm or round(min(1.0, voxel_mm / 2), 4),
            max_angle=self.max_angle or (30.0 if algorithm == "probabilistic" else 40.0),
            min_length_mm=least,
            max_length_mm=self.max_length_mm or most,
            min_fa=fa,
            min_gfa=gfa,
        )
