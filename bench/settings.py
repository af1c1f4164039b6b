"""What one run of the benchmarks was asked for."""

from dataclasses import dataclass
from pathlib import Path

WORKERS = 8
HOST_MBITS = 200


@dataclass(frozen=True)
class Settings:
    """Where a field is None, each section has its own default."""

    systems: tuple[str, ...]
    sizes: tuple[str, ...] | None = None
    rounds: int | None = None
    cap_seconds: float | None = None
    trace: Path | None = None
    quick: bool = False
    figures: Path | None = None

    def rounds_or(self, default: int) -> int:
        return self.rounds or (1 if self.quick else default)

    def side_or(self, default: int, *, quick: int) -> int:
        """The side of the matrix, for a section that has only one."""
        sides = [int(size) for size in self.sizes or () if size.isdigit()]
        return max(sides, default=quick if self.quick else default)
