"""Covers: small sets of outstanding tiles that share their parity.

A parity task multiplies a mix of block rows by a mix of block columns, so its result holds every tile where
those cross. A cover is therefore closed: each such tile is either in the cover, or already in hand as a plain
result that can be subtracted. Then any r parity results give any r of its tiles.
"""

from collections.abc import Callable, Collection, Container, Iterable, Iterator
from dataclasses import dataclass, field

from rkrp_master.race.patches import Tile
from rkrp_master.race.tasks import Grid, Mixes, Task


@dataclass(eq=False)
class ParityGroup:
    """Tiles of one group, and the parity over them.

    Attributes:
        missing: Those that are still outstanding.
        surplus: How many more parity results than missing tiles it takes to decode accurately.
        judging: The tiles that the decoder is trying to recover.
    """

    missing: set[Tile]
    parity: list[Task] = field(default_factory=list)
    surplus: int = 0
    judging: tuple[Tile, ...] = ()

    @property
    def in_hand(self) -> list[Task]:
        """The parity that has won."""
        return [task for task in self.parity if task.fate == "won"]

    @property
    def reach(self) -> int:
        """How many tiles its parity can be counted on to give."""
        hoped_for = sum(task.fate == "won" or (task.out and not task.late) for task in self.parity)
        return max(hoped_for - self.surplus, 0)


def mixes(grid: Grid, tiles: Collection[Tile]) -> Mixes:
    """The block rows and block columns of some tiles."""
    rows, columns = {index // grid.n for _, index in tiles}, {index % grid.n for _, index in tiles}
    return tuple(sorted(rows)), tuple(sorted(columns))


def crossings(grid: Grid, group: int, mixed: Mixes) -> Iterator[tuple[Tile, bool]]:
    """The tiles in a parity result, each with whether it is there as its transpose."""
    for j in mixed[0]:
        for l in mixed[1]:
            mirrored = grid.symmetric and j > l
            yield (group, l * grid.n + j if mirrored else j * grid.n + l), mirrored


def gather(
    grid: Grid, first: Tile, others: Iterable[Tile], plain: Container[Tile], is_loose: Callable[[Tile], bool]
) -> set[Tile]:
    """A closed set of `first` and as many of the `others` as fit. Only loose tiles may be drawn in."""
    tiles = {first}
    for other in others:
        if len(tiles) == grid.most_mixed:
            break
        crossed = crossings(grid, first[0], mixes(grid, tiles | {other}))
        unknown = [(tile, mirrored) for tile, mirrored in crossed if tile not in plain]
        if len(unknown) <= grid.most_mixed and all(is_loose(t) and not mirrored for t, mirrored in unknown):
            tiles = {tile for tile, _ in unknown}
    return tiles
