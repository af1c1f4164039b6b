"""One coded group's tasks: which results are in hand, which can be hoped for, and what to add.

The race never sees a coefficient. It counts distinct rows of the generator, since any K of them are
independent. A refill row mixes every block that was missing when it was made, and so every block that
is missing later, which keeps that true. Whether K rows are independent enough is for the decoder to say.
"""

from dataclasses import dataclass, field
from typing import Literal

Fate = Literal["queued", "running", "won", "cancelled", "failed", "rejected"]


@dataclass(frozen=True)
class Shape:
    """What the race needs to know of a plan.

    Attributes:
        systematic: Whether the first m·n rows are plain blocks.
        rateless: Whether fresh rows can be made. If not, a refill sends one of the planned rows again.
        parity_delay_seconds: How long after the first task the planned parity may start.
    """

    m: int
    n: int
    parity: int
    groups: int = 1
    systematic: bool = True
    rateless: bool = True
    refill: bool = True
    parity_delay_seconds: float = 0.0


@dataclass(eq=False)
class Task:
    """One row of one group, sent to at most one worker.

    Attributes:
        index: Its row of the generator. Fresh rows are numbered after the planned ones.
        mixes: For a fresh row, the block rows and block columns that it mixes.
        home: The only worker that can run it, because its share is there.
    """

    group: int
    index: int
    raw: bool
    refill: bool = False
    mixes: tuple[tuple[int, ...], tuple[int, ...]] | None = None
    home: str | None = None
    worker: str = ""
    fate: Fate = "queued"
    started: float = 0.0
    ended: float = 0.0
    late: bool = False
    error: str = ""


@dataclass
class Tally:
    """The state of one group.

    Attributes:
        wanted: Distinct results needed: K, and after a refusal one more than were refused.
        judging: How many results the decoder is judging, or zero.
    """

    number: int
    shape: Shape
    wanted: int
    next_index: int
    pending: list[Task] = field(default_factory=list)
    in_hand: dict[int, Task] = field(default_factory=dict)
    judging: int = 0
    refused: bool = False
    weakest_block: int | None = None
    decoded: bool = False

    @classmethod
    def planned(cls, number: int, shape: Shape) -> "Tally":
        """A group with its planned tasks queued."""
        blocks = shape.m * shape.n
        tally = cls(number, shape, wanted=blocks, next_index=blocks + shape.parity)
        tally.pending = [tally._task(index) for index in range(tally.next_index)]
        return tally

    @property
    def hopeless(self) -> bool:
        """Whether no result to be had could make this group decode."""
        shape, blocks = self.shape, self.shape.m * self.shape.n
        if self.refused and shape.systematic and self.weakest_block is None:
            return True
        if not shape.refill:
            return len(self.in_hand) + len(self.pending) < self.wanted
        # Past twice K, more random rows hardly lower the error.
        most = 2 * blocks + shape.parity + 4 if shape.rateless else blocks + shape.parity
        return not shape.systematic and self.wanted > most

    def hoped_for(self) -> set[int]:
        """The rows that are in hand or can be counted on."""
        return self.in_hand.keys() | {task.index for task in self.pending if not task.late}

    def is_spare(self, task: Task) -> bool:
        """Whether this is planned parity, and the group can count on enough results without any."""
        blocks = self.shape.m * self.shape.n
        if task.refill or task.index < blocks:
            return False
        others = {t.index for t in self.pending if not t.late and (t.refill or t.index < blocks)}
        return len(others | self.in_hand.keys()) >= self.wanted

    def add_refill(self) -> Task:
        """Queue the task that helps most."""
        shape, blocks = self.shape, self.shape.m * self.shape.n
        hoped_for = self.hoped_for()
        missing = [block for block in range(blocks) if not (shape.systematic and block in self.in_hand)]
        if not shape.rateless:
            task = self._task(min(set(range(blocks + shape.parity)) - hoped_for))
        elif shape.systematic and (self.refused or len(missing) == 1):
            copies = sorted(missing, key=lambda block: (block in hoped_for, block != self.weakest_block))
            task = self._task(copies[0])
        else:
            task = self._task(self.next_index)
            rows, columns = {block // shape.n for block in missing}, {block % shape.n for block in missing}
            task.mixes = (tuple(sorted(rows)), tuple(sorted(columns)))
            self.next_index += 1
        task.refill = True
        self.pending.append(task)
        return task

    def _task(self, index: int) -> Task:
        return Task(self.number, index, raw=self.shape.systematic and index < self.shape.m * self.shape.n)
