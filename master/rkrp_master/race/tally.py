"""One group of a fixed code: which results are in hand, which can be hoped for, and what to add.

The race never sees a coefficient. It counts distinct rows of the generator, since any K = m·n of them are
independent. A refill row mixes every block that was missing when it was made, and so every block that is
missing later, which keeps that true. Whether K rows are independent enough is for the decoder to say.
"""

from collections.abc import Iterable

from rkrp_master.race.tasks import Shape, Task


class Tally:
    """The state of one group, which starts with its planned tasks pending. `FixedCode` updates it.

    Attributes:
        number: The group's number in the plan.
        pending: An ordered set of the tasks that are queued or running.
        in_hand: The tasks whose results can be used, by row.
        withheld: The plain tasks that passed the check with too large an error to be used.
        wanted: How many distinct results are needed: K, and after a refusal one more than were refused.
        judging: How many results the decoder is judging, or zero.
        improved: Whether a result has been replaced by a better one since the decoder was last asked.
        refused: Whether the decoder has ever refused this group.
        weakest_block: The decoded block with the largest error in the last refusal, if it had one.
        _next_index: The index for the next fresh row.
    """

    def __init__(self, number: int, shape: Shape) -> None:
        self.number = number
        self._shape = shape
        self._blocks = self.wanted = shape.m * shape.n
        self._next_index = self._blocks + shape.parity
        self.pending = dict.fromkeys(map(self._task, range(self._next_index)))
        for task in self.pending:
            task.speculative = task.index >= self._blocks
        self.in_hand: dict[int, Task] = {}
        self.withheld: list[Task] = []
        self.judging = 0
        self.improved = False
        self.refused = False
        self.weakest_block: int | None = None

    def row(self, task: Task) -> int:
        """Return the generator row that a task computes. Copies of a block count as one row."""
        return task.index % self._blocks if self._shape.copies else task.index

    @property
    def hopeless(self) -> bool:
        """Whether no result to be had could make this group decode."""
        shape, blocks = self._shape, self._blocks
        if self.refused and shape.systematic and self.weakest_block is None:
            return True
        if not shape.refill:
            return self._lacking(self.pending) > 0
        if {self.row(task) for task in self.withheld} - self.in_hand.keys() - self._being_repeated:
            return True
        # Past twice K, more random rows hardly lower the error.
        most = 2 * blocks + shape.parity + 4 if shape.rateless else blocks + shape.parity
        return not shape.systematic and self.wanted > most

    @property
    def in_doubt(self) -> bool:
        """Whether a repeat may yet replace one of the group's results."""
        return any(task.doubted for task in (*self.in_hand.values(), *self.withheld))

    @property
    def shortfall(self) -> int:
        """The number of rows that the group needs beyond those in hand, on time or being repeated."""
        return self._lacking(task for task in self.pending if not task.late)

    @property
    def leans_on_parity(self) -> bool:
        """Whether the group would fall short without its planned parity."""
        return self._lacking(task for task in self.pending if not (task.late or task.speculative)) > 0

    def substitute(self, better: Task) -> None:
        """Take a more accurate result for a row. If it replaces one, let a refused group be judged again."""
        if self.row(better) in self.in_hand:
            self.wanted, self.improved = max(min(self.wanted, len(self.in_hand)), self._blocks), True
        self.in_hand[self.row(better)] = better

    def add_refill(self) -> Task:
        """Make the refill task that helps most, add it to `pending`, and return it.

        A code that cannot make fresh rows resends a planned one. A systematic code copies a plain block, if
        only one is missing or a decoding has been refused. Otherwise the refill is fresh parity over the
        missing blocks.
        """
        shape, blocks = self._shape, self._blocks
        hoped_for = {*self.in_hand, *self._being_repeated, *(self.row(t) for t in self.pending if not t.late)}
        missing = [block for block in range(blocks) if not (shape.systematic and block in self.in_hand)]
        if not shape.rateless:
            task = self._task(min(set(range(blocks + shape.parity)) - hoped_for))
        elif shape.systematic and (self.refused or len(missing) == 1):
            copies = sorted(missing, key=lambda block: (block in hoped_for, block != self.weakest_block))
            task = self._task(copies[0])
        else:
            task = self._task(self._next_index)
            rows, columns = {block // shape.n for block in missing}, {block % shape.n for block in missing}
            task.mixes = (tuple(sorted(rows)), tuple(sorted(columns)))
            self._next_index += 1
        task.refill = True
        self.pending[task] = None
        return task

    @property
    def _being_repeated(self) -> set[int]:
        """The rows of the withheld results for which a repeat may still give a better one."""
        return {self.row(task) for task in self.withheld if task.doubted}

    def _lacking(self, tasks: Iterable[Task]) -> int:
        """Return how many rows would still be needed if these tasks and the repeats all succeeded."""
        more = {row for row in (*map(self.row, tasks), *self._being_repeated) if row not in self.in_hand}
        return self.wanted - len(self.in_hand) - len(more)

    def _task(self, index: int) -> Task:
        plain = self._shape.copies or (self._shape.systematic and index < self._blocks)
        return Task(self.number, index, plain)
