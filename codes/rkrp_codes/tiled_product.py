"""A product that is pieced together from plain tiles, of which a few may come from parity.

Parity over some block rows and block columns is a small systematic code on just the tiles where they
cross. So the one decoder solves it, at a cost that does not depend on how many tiles the product has.
In a symmetric product, tile (l, j) is the transpose of tile (j, l).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rkrp_codes.decoding import Decoder
from rkrp_codes.group import Checked, Group
from rkrp_codes.partition import Array, block_height
from rkrp_codes.result import Result
from rkrp_codes.schemes import khatri_rao

Cell = tuple[int, int]
"""A tile's place in the grid, as (block row j, block column l)."""


@dataclass(frozen=True)
class Tile:
    """One tile of the product, as a weighted sum of results that is added up only when it is read.

    Attributes:
        terms: Each result with its weight. A plain tile has one result, with a weight of one.
        noise: The tile's estimated error.
        condition_number: The condition number of the decoding that gave the tile. One for a plain tile.
    """

    terms: Sequence[tuple[float, Result]]
    noise: float
    condition_number: float = 1.0

    def transposed(self) -> "Tile":
        """Return the transposed tile, without copying."""
        return replace(self, terms=[(weight, result.transposed()) for weight, result in self.terms])

    @property
    def as_is(self) -> bool:
        """Whether the tile is a single plain result, computed from the operands' own unscaled entries."""
        return len(self.terms) == 1 and self.terms[0][0] == 1 and self.terms[0][1].as_is

    def rows(self, rows: slice) -> Array:
        """Return some rows of the scaled tile, by adding up its terms."""
        (weight, result), *others = self.terms
        if weight == 1 and not others:
            return result.scaled(rows)
        total = result.scaled(rows) * np.float64(weight)
        for weight, result in others:
            total += result.scaled(rows) * np.float64(weight)
        return total


def recover(group: Group, results: Sequence[Checked], *, symmetric: bool) -> dict[Cell, Tile]:
    """Solve for the tiles that the parity in `results` mixes and that no plain result there gives.

    If an error estimate is over half the tolerance, the results are audited and solved again.
    """
    tiles = _recover(group, results, symmetric)
    if max(tile.noise for tile in tiles.values()) > group.tolerance / 2:
        tiles = _recover(group, [group.audited(result) for result in results], symmetric)
    return tiles


def _recover(group: Group, results: Sequence[Checked], symmetric: bool) -> dict[Cell, Tile]:
    """Decode the small code on the tiles that the parity mixes, and return the missing ones."""
    parity = [result for result in results if not _cell(result)]
    known = _plain_tiles(results, symmetric)
    p, q = np.array([result.p for result in parity]), np.array([result.q for result in parity])
    rows, columns = np.flatnonzero(p.any(axis=0)), np.flatnonzero(q.any(axis=0))
    weights = khatri_rao(p[:, rows], q[:, columns])
    crossed = [(j, l) for j in rows.tolist() for l in columns.tolist()]
    used = np.flatnonzero(weights.any(axis=0))
    cells = [crossed[position] for position in used]
    held = [position for position, cell in enumerate(cells) if cell in known]
    decoder = Decoder.factor(np.vstack([np.eye(len(cells))[held], weights[:, used]]))
    inputs = [known[cells[position]] for position in held] + [_as_tile(result) for result in parity]
    errors = decoder.block_errors([tile.noise for tile in inputs])
    return {
        cells[position]: Tile(
            [(float(w), tile.terms[0][1]) for w, tile in zip(mix, inputs, strict=True) if w],
            float(errors[position]),
            decoder.condition_number,
        )
        for position, mix in zip(decoder.missing, decoder.weights, strict=True)
    }


class TiledProduct:
    """A group with every tile in hand. A plain result is preferred to a recovered one.

    Attributes:
        estimate: The largest error to expect in an entry, relative to its row's and column's norms.
        recovered: How many tiles come from parity.
        condition_number: The largest condition number among the decodings that gave those tiles.
        weakest_block: Always None. It is here so that this class can stand in for a `Solution`.
        _tiles: Every tile of the grid, the mirrored ones of a symmetric product included.
        _not_as_is: The block rows that `paste` cannot copy, because a tile needs decoding or unscaling.
    """

    weakest_block = None

    def __init__(
        self, group: Group, plain: Sequence[Checked], recovered: Mapping[Cell, Tile], *, symmetric: bool
    ) -> None:
        self.group = group
        closer = [group.audited(r) if r.noise > group.tolerance / 2 else r for r in plain]
        self._tiles = _plain_tiles(closer, symmetric)
        used = {cell: tile for cell, tile in recovered.items() if cell not in self._tiles}
        self._tiles |= _with_mirrors(used) if symmetric else used
        self._not_as_is = {j for (j, _), tile in self._tiles.items() if not tile.as_is}
        self.recovered = len(used)
        self.estimate = max(tile.noise for tile in self._tiles.values())
        self.condition_number = max(tile.condition_number for tile in self._tiles.values())

    def rows(self, rows: slice) -> Array:
        """Return some rows of the scaled product, in double precision."""
        return self.group.strip(rows, self._blocks)

    def paste(self, rows: slice, target: Array) -> bool:
        """Copy some rows of the unscaled product straight from the results into `target`, and return True.

        Return False, and write nothing, if one of their tiles needs decoding or unscaling.
        """
        height, across = block_height(self.group.a.rows, self.group.m), range(self.group.n)
        if self._not_as_is.intersection(range(rows.start // height, (rows.stop - 1) // height + 1)):
            return False
        self.group.strip(
            rows, lambda j, part: [self._tiles[j, l].terms[0][1].values[part] for l in across], target
        )
        return True

    def _blocks(self, j: int, rows: slice) -> Sequence[Array]:
        return [self._tiles[j, l].rows(rows) for l in range(self.group.n)]


def _cell(result: Checked) -> Cell | None:
    """Return a plain result's place in the grid, or None for parity."""
    (rows,), (columns,) = result.p.nonzero(), result.q.nonzero()
    return (int(rows[0]), int(columns[0])) if len(rows) == len(columns) == 1 else None


def _as_tile(result: Checked) -> Tile:
    """Return a tile that consists of just this result."""
    return Tile([(1.0, result.result)], result.noise)


def _plain_tiles(results: Sequence[Checked], symmetric: bool) -> dict[Cell, Tile]:
    tiles = {cell: _as_tile(result) for result in results if (cell := _cell(result))}
    return _with_mirrors(tiles) if symmetric else tiles


def _with_mirrors(tiles: dict[Cell, Tile]) -> dict[Cell, Tile]:
    """Return the tiles of a symmetric product, with the transpose of each where that place is empty."""
    return {(l, j): tile.transposed() for (j, l), tile in tiles.items() if j != l} | tiles
