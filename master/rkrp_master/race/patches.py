"""Which tile a worker takes next.

The tiles are put in order, column by column through bands of block rows, so that any stretch is a compact
patch and needs few blocks. Each worker starts on a stretch of its own. Where the patches line up, many want
the same block at the same time. One that runs out takes the far half of the longest stretch left, which is
the slowest worker's.
"""

import itertools
from collections.abc import Iterator, Sequence

from rkrp_master.race.tasks import Grid, Shape

Tile = tuple[int, int]
"""A group, and the tile's index in it."""


class Patches:
    """The tiles that have not been handed out.

    Attributes:
        left: How many.
    """

    def __init__(self, grid: Grid) -> None:
        indices = list(_in_bands(grid))
        self.each_group = len(indices)
        self.left = len(indices) * grid.groups
        self._indices = indices
        self._stretches: dict[str, range] = {}
        self.deal(grid.first_workers)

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
        return self._tile(own[0])

    def owners_first(self, workers: Sequence[str]) -> list[str]:
        """Put the workers that have tiles of their own first, so that the others do not take those tiles."""
        return sorted(workers, key=lambda worker: not self._stretches.get(worker))

    def stretch(self, worker: str) -> list[Tile]:
        """The tiles that are left of a worker's own."""
        return [self._tile(position) for position in self._stretches.get(worker, ())]

    def _tile(self, position: int) -> Tile:
        group, place = divmod(position, self.each_group)
        return group, self._indices[place]


def first_tiles(shape: Grid | Shape) -> dict[str, list[Tile]]:
    """Return the tiles that each of a plan's first workers starts with. In a fixed code each has one."""
    if isinstance(shape, Grid):
        patches = Patches(shape)
        return {worker: patches.stretch(worker) for worker in shape.first_workers}
    blocks = itertools.product(range(shape.groups), range(shape.m * shape.n))
    return {worker: [block] for worker, block in zip(shape.first_workers, blocks, strict=False)}


def _in_bands(grid: Grid) -> Iterator[int]:
    for top in range(0, grid.m, grid.band):
        for l in range(grid.n):
            for j in range(top, min(top + grid.band, grid.m)):
                if j <= l or not grid.symmetric:
                    yield j * grid.n + l
