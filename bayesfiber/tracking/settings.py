"""How streamlines are traced, and which are kept."""

from dataclasses import dataclass, replace

from bayesfiber.core.errors import InputError

ALGORITHMS = ("auto", "fact", "peak", "probabilistic")
MANY_DIRECTIONS = 30
MAX_STEPS = 100_000
# GFA grows with b: at b = 1000, a GFA of 0.05 would leave out half of the white matter.
_LOW_B = 1600.0


@dataclass(frozen=True)
class Tracking:
    """Settings of tracking. Those left as None follow the scan; `filled` gives them.

    Parameters
    ----------
    algorithm
        ``fact`` follows the tensor, ``peak`` the nearest peak of the fiber ODF, and ``probabilistic`` draws from
        it. ``auto`` is ``peak`` where one shell has 30 directions, and otherwise ``fact``.
    count
        Streamlines to keep: 100,000, or 500 for a bundle that is seeded in a region or must pass one.
    max_seeds
        Seeds to try before giving up: 100 for each streamline wanted, and at least a million.
    step_mm
        1 mm, or half the smallest voxel edge if that is less.
    max_angle
        The sharpest turn between steps, in degrees: 40, or 30 for ``probabilistic``.
    min_fa, min_gfa
        White matter, where streamlines start and stay, is above both. The default is GFA 0.05 for ODFs from a shell
        over b = 1600, and otherwise FA 0.2. Giving either replaces it.
    """

    algorithm: str = "auto"
    count: int | None = None
    max_seeds: int | None = None
    step_mm: float | None = None
    max_angle: float | None = None
    min_length_mm: float = 20.0
    max_length_mm: float = 250.0
    min_fa: float | None = None
    min_gfa: float | None = None

    def __post_init__(self) -> None:
        if self.algorithm not in ALGORITHMS:
            raise InputError(f"--algorithm is {self.algorithm!r}. Choose among {', '.join(ALGORITHMS)}.")
        if not 0 <= self.min_length_mm < self.max_length_mm < 1e4:
            raise InputError(
                f"--min-length is {self.min_length_mm:g} and --max-length {self.max_length_mm:g} mm. "
                "Give a minimum of 0 or more, below a maximum of under 10,000."
            )
        limits = {
            "--count": (self.count, 1, 1e9),
            "--max-seeds": (self.max_seeds, 1, 1e13),
            "--step": (self.step_mm, self.max_length_mm / MAX_STEPS, self.max_length_mm),
            "--max-angle": (self.max_angle, 10 if self.algorithm == "probabilistic" else 1, 90),
            "--min-fa": (self.min_fa, 0, 1),
            "--min-gfa": (self.min_gfa, 0, 1),
        }
        for flag, (value, low, high) in limits.items():
            if value is not None and not low <= value <= high:
                raise InputError(f"{flag} is {value:g}. Give {low:g} to {high:,.0f}.")

    def filled(self, directions: int, bval: float, voxel_mm: float, bundle: bool) -> "Tracking":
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
