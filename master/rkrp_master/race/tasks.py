"""A task, and the two kinds of plan that tasks come from."""

from dataclasses import dataclass
from typing import Literal

Fate = Literal["queued", "waiting", "withdrawn", "running", "won", "cancelled", "failed", "rejected"]
"""The state of a task, or the way in which it ended.

A task is `queued` until a worker gets it. It is then `waiting` while it is behind another on that worker, and
is `withdrawn` if it is taken back before it begins. A `running` task has `won` if its result passes the
check, is `rejected` if the result is wrong, has `failed` on an error or the loss of its worker, or is
`cancelled`.
"""
Mixes = tuple[tuple[int, ...], tuple[int, ...]]
"""The block rows of A and the block columns of B that a parity task combines."""


@dataclass(frozen=True)
class Shape:
    """The plan for a fixed code: m·n + parity planned tasks in each group, of which any m·n suffice.

    Attributes:
        groups: How many independent codes there are: slices of the inner dimension, or parts of a batch.
        systematic: Whether the first m·n rows of the generator are plain blocks.
        copies: Whether the other rows are those blocks again, in turn.
        rateless: Whether fresh rows can be made. If not, a refill sends one of the planned rows again.
        refill: Whether tasks may be added during the race, to make up for failed or late ones.
        parity_delay_seconds: How long the planned parity is held back, while the needed tasks go well.
        cores: How many cores the workers share. Parity is not held back once fewer tasks than this are
            running, since it then takes nothing from them.
        first_workers: If given, the first of these workers starts on the first task, and so on.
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
    """The plan for a tiled product: m × n plain tiles in each group, with parity only over the last few.

    Attributes:
        parity: The most speculative tasks that may run at once, over all the groups.
        groups: How many grids there are: slices of the inner dimension, or parts of a batch.
        symmetric: Whether tile (l, j) is the transpose of (j, l), so that only j ≤ l is computed.
        band: How many block rows a worker's patch spans.
        most_mixed: The most missing tiles in one parity group. With one, parity is a plain copy.
        parity_delay_seconds: How long after the first task any parity may start.
        first_workers: If given, the tiles are divided among these workers, and not among the first to be
            idle.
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
    """One product for one worker: a row of one group's generator. Running a row again takes a new task.

    Attributes:
        index: Its row of the generator, which for a plain tile is jn + l. Fresh rows are numbered after the
            planned ones.
        plain: Whether it computes one block of the product as it is, and not parity.
        refill: Whether it was added during the race, to make up for a failed, late or inaccurate task.
        speculative: Whether it was planned or started before anything showed that it is needed.
        mixes: For a fresh row, the block rows and block columns that it mixes.
        holder: For a stored matrix, the only worker that can run it, because its share is there.
        repeat: Whether it was started to settle a doubt about another worker's result for the same row.
        worker: The id of the worker that it was sent to, or empty before that.
        late: Whether the race has stopped counting on it. A late task runs on, and may still win.
        noise: The error estimate of its result, once that has passed the check.
        usable: False if its result is a plain block with more error than the product may have.
        doubted: Whether its result is being compared with another worker's.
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
        """Whether a worker has the task, either running or waiting."""
        return self.fate in ("waiting", "running")
