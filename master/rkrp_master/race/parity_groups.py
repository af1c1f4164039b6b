"""Parity groups: small sets of outstanding tiles that share their parity tasks.

A parity task multiplies a mix of block rows by a mix of block columns, so its result holds every tile where
those cross. A parity group is therefore closed: each such tile is either in the parity group, or already in
hand as a plain result that can be subtracted. Then any r parity results give any r of its tiles.

The word "group" by itself means one of the plan's groups. All the tiles of a parity group lie in the same
one.
"""

from collections.abc import Callable, Collection, Container, Iterable, Iterator
from dataclasses import dataclass, field

from rkrp_master.race.patches import Tile
from rkrp_master.race.tasks import Grid, Mixes, Task


@dataclass(eq=False)
class ParityGroup:
    """A closed set of tiles, and the parity tasks over them.

    Attributes:
        missing: The tiles that are still outstanding. The set only shrinks.
        parity: Every parity task that has been started over these tiles, whatever its fate.
        surplus: How many more parity results than missing tiles it takes to decode accurately. Each
            inaccurate recovery adds one.
        judging: The tiles that the decoder is trying to recover, or nothing if it is not.
    """

    missing: set[Tile]
    parity: list[Task] = field(default_factory=list)
    surplus: int = 0
    judging: tuple[Tile, ...] = ()

    @property
    def in_hand(self) -> list[Task]:
        """The parity tasks whose results have passed the check."""
        return [task for task in self.parity if task.fate == "won"]

    @property
    def recoverable(self) -> int:
        """The number of tiles that can be recovered from the parity that is in hand or on time."""
        hoped_for = sum(task.fate == "won" or (task.out and not task.late) for task in self.parity)
        return max(hoped_for - self.surplus, 0)


def mixes(grid: Grid, tiles: Collection[Tile]) -> Mixes:
    """Return the block rows and block columns that parity over these tiles has to mix."""
    rows, columns = {index // grid.n for _, index in tiles}, {index % grid.n for _, index in tiles}
    return tuple(sorted(rows)), tuple(sorted(columns))


def crossings(grid: Grid, group: int, mixed: Mixes) -> Iterator[tuple[Tile, bool]]:
    """Yield each tile that a parity result holds, and whether the result holds it transposed."""
    for j in mixed[0]:
        for l in mixed[1]:
            mirrored = grid.symmetric and j > l
            yield (group, l * grid.n + j if mirrored else j * grid.n + l), mirrored


def gather(
    grid: Grid, first: Tile, others: Iterable[Tile], plain: Container[Tile], is_loose: Callable[[Tile], bool]
) -> set[Tile]:
    """Return the tiles for a new parity group: a closed set with `first` and as many `others` as fit.

    Args:
        plain: The tiles whose plain results are in hand.
        is_loose: Returns whether a tile is outstanding and in no parity group. Only such tiles may be added.
    """
    tiles = {first}
    for other in others:
        if len(tiles) == grid.most_mixed:
            break
        crossed = crossings(grid, first[0], mixes(grid, tiles | {other}))
        unknown = [(tile, mirrored) for tile, mirrored in crossed if tile not in plain]
        if len(unknown) <= grid.most_mixed and all(is_loose(t) and not mirrored for t, mirrored in unknown):
            tiles = {tile for tile, _ in unknown}
    return tiles
