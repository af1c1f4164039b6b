"""Choosing which tile a worker takes next.

The tiles are put in order, column by column through bands of block rows, so that any stretch of that order is
a compact patch and needs few blocks. Each worker starts on a stretch of its own. Where the patches line up,
many workers want the same block at the same time. A worker that runs out steals the far half of the longest
stretch left, which is the slowest worker's.
"""

import itertools
from collections.abc import Iterator, Sequence

from rkrp_master.race.tasks import Grid, Shape

Tile = tuple[int, int]
"""A tile's identity: the number of its group, and its index jn + l within that group."""


class Patches:
    """The tiles that have not been handed out, divided among the workers.

    Attributes:
        each_group: How many tiles one group has in all.
        left: How many tiles have not been handed out.
        _indices: The indices of one group's tiles, in the order in which they are handed out.
        _stretches: Each worker's remaining positions in that order, which runs on through all the groups.
            Once the tiles are dealt, these ranges are disjoint and their lengths add up to `left`.
    """

    def __init__(self, grid: Grid) -> None:
        indices = list(_in_bands(grid))
        self.each_group = len(indices)
        self.left = len(indices) * grid.groups
        self._indices = indices
        self._stretches: dict[str, range] = {}
        self.deal(grid.first_workers)

    def deal(self, workers: Sequence[str]) -> None:
        """Divide the tiles evenly, unless that has been done. The first workers get any remainder."""
        if workers and not self._stretches:
            each, over = divmod(self.left, len(workers))
            starts = [each * i + min(i, over) for i in range(len(workers) + 1)]
            self._stretches = {worker: range(*starts[i : i + 2]) for i, worker in enumerate(workers)}

    def take(self, worker: str) -> Tile:
        """Hand out a worker's next tile, stealing if it has none of its own. There must be a tile left."""
        if not (own := self._stretches.get(worker)):
            slowest = max(self._stretches, key=lambda other: len(self._stretches[other]))
            theirs = self._stretches[slowest]
            self._stretches[slowest], own = theirs[: len(theirs) // 2], theirs[len(theirs) // 2 :]
        self._stretches[worker] = own[1:]
        self.left -= 1
        return self._tile(own[0])

    def owners_first(self, workers: Sequence[str]) -> list[str]:
        """Sort workers so that those with tiles of their own come first, before others can steal them."""
        return sorted(workers, key=lambda worker: not self._stretches.get(worker))

    def stretch(self, worker: str) -> list[Tile]:
        """Return the tiles that are left in a worker's own stretch."""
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
    """Yield the indices of one group's tiles, column by column within each band of block rows."""
    for top in range(0, grid.m, grid.band):
        for l in range(grid.n):
            for j in range(top, min(top + grid.band, grid.m)):
                if j <= l or not grid.symmetric:
                    yield j * grid.n + l
