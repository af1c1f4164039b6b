"""Which tile a worker takes next.

The tiles are put in an order that snakes through bands of block rows, so that any stretch of it is a compact
patch and needs few blocks. Each worker starts on a stretch of its own. One that runs out takes the far half
of the longest stretch left, which is the slowest worker's.
"""

from collections.abc import Iterator, Sequence

from rkrp_master.race.tasks import Grid

Tile = tuple[int, int]
"""A group, and the tile's index in it."""


class Patches:
    """The tiles that have not been handed out.

    Attributes:
        left: How many.
    """

    def __init__(self, grid: Grid) -> None:
        indices = list(_snake(grid))
        self.each_group = len(indices)
        self.left = len(indices) * grid.groups
        self._indices = indices
        self._stretches: dict[str, range] = {}

    def deal(self, workers: Sequence[str]) -> None:
        """Share the tiles out, unless that has been done. The first workers get any that are over."""
        if workers and not self._stretches:
            each, over = divmod(self.left, len(workers))
            starts = [each * i + min(i, over) for i in range(len(workers) + 1)]
            self._stretches = {worker: range(*starts[i : i + 2]) for i, worker in enumerate(workers)}

    def take(self, worker: str) -> Tile:
        """The next tile for a worker. There must be one left."""
        if not (own := self._stretches.get(worker)):
            slowest = max(self._stretches, key=lambda other: len(self._stretches[other]))
            theirs = self._stretches[slowest]
            self._stretches[slowest], own = theirs[: len(theirs) // 2], theirs[len(theirs) // 2 :]
        self._stretches[worker] = own[1:]
        self.left -= 1
        group, position = divmod(own[0], self.each_group)
        return group, self._indices[position]


def _snake(grid: Grid) -> Iterator[int]:
    for turn, top in enumerate(range(0, grid.m, grid.band)):
        rows = range(top, min(top + grid.band, grid.m))
        for l in range(grid.n)[:: -1 if turn % 2 else 1]:
            for j in rows[:: -1 if l % 2 else 1]:
                if j <= l or not grid.symmetric:
                    yield j * grid.n + l
