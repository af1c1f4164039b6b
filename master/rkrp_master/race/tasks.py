"""A task, and the two kinds of plan that tasks come from."""

from dataclasses import dataclass
from typing import Literal

Fate = Literal["queued", "waiting", "withdrawn", "running", "won", "cancelled", "failed", "rejected"]
"""A task is `waiting` on a worker behind another, and may be `withdrawn` from there before it begins."""
Mixes = tuple[tuple[int, ...], tuple[int, ...]]


@dataclass(frozen=True)
class Shape:
    """A fixed code: m·n + parity planned tasks in each group, of which any m·n suffice.

    Attributes:
        systematic: Whether the first m·n rows are plain blocks.
        copies: Whether the other rows are those blocks again, in turn.
        rateless: Whether fresh rows can be made. If not, a refill sends one of the planned rows again.
        parity_delay_seconds: How long the planned parity is held back, while the needed tasks go well.
        cores: It is not held back once fewer tasks than this run, since it then takes nothing from them.
        first_workers: If given, the first of these starts on the first task, and so on.
    """

    m: int
    n: int
    parity: int
    groups: int = 1
    systematic: bool = True
    copies: bool = False
    rateless: bool = True
    refill: bool = True
    parity_delay_seconds: float = 0.0
    cores: int = 1
    first_workers: tuple[str, ...] = ()


@dataclass(frozen=True)
class Grid:
    """A tiling: m × n plain tiles in each group, and parity only over the last that are outstanding.

    Attributes:
        parity: The most tasks at once that only insure others.
        symmetric: Whether tile (l, j) is the transpose of (j, l), so that only j ≤ l is computed.
        band: The block rows in a worker's patch.
        most_mixed: The most tiles that one parity task covers. One makes it a plain copy.
        parity_delay_seconds: How long after the first task any parity may start.
        first_workers: If given, the tiles are shared out among these, and not among whoever is idle first.
    """

    m: int
    n: int
    parity: int
    groups: int = 1
    symmetric: bool = False
    band: int = 1
    most_mixed: int = 8
    parity_delay_seconds: float = 0.0
    first_workers: tuple[str, ...] = ()


@dataclass(eq=False)
class Task:
    """One row of one group, sent to at most one worker.

    Attributes:
        index: Its row of the generator, which for a plain tile is jn + l. Fresh rows are numbered after.
        speculative: Whether it was started before anything showed that it is needed.
        mixes: For a fresh row, the block rows and block columns that it mixes.
        holder: The only worker that can run it, because its share is there.
        repeat: Whether it was started to settle a doubt about another worker's result for the same row.
        noise: The error estimate of its result, once that has passed the check.
        usable: False if that result is a plain block with more error than the product may have.
        doubted: Whether that result is being compared with another worker's.
    """

    group: int
    index: int
    plain: bool
    refill: bool = False
    speculative: bool = False
    mixes: Mixes | None = None
    holder: str | None = None
    repeat: bool = False
    worker: str = ""
    fate: Fate = "queued"
    started: float = 0.0
    ended: float = 0.0
    late: bool = False
    error: str = ""
    noise: float = 0.0
    usable: bool = True
    doubted: bool = False

    @property
    def out(self) -> bool:
        """Whether a worker has it."""
        return self.fate in ("waiting", "running")
