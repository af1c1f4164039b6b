"""How the peers cut a product. Each is given the best of a few splits."""

from typing import NamedTuple

import numpy as np

from bench.cases import Matrix


class Split(NamedTuple):
    """Blocks of rows and of columns. XᵀX is cut into as many slices of rows as that makes tasks."""

    rows: int
    columns: int

    @property
    def tasks(self) -> int:
        return self.rows * self.columns

    def slices(self, x: Matrix) -> list[Matrix]:
        return np.array_split(x, self.tasks)

    def row_blocks(self, a: Matrix) -> list[Matrix]:
        return np.array_split(a, self.rows)

    def column_blocks(self, b: Matrix) -> list[Matrix]:
        """Contiguous, since Dask sends only such arrays without pickling their bytes."""
        return [np.ascontiguousarray(block) for block in np.array_split(b, self.columns, axis=1)]

    def joined(self, blocks: list[Matrix]) -> Matrix:
        """The product, from its blocks in row-major order."""
        return np.block(
            [blocks[start : start + self.columns] for start in range(0, len(blocks), self.columns)]
        )


def is_gram(a: Matrix, b: Matrix) -> bool:
    return a.base is b


def gram(x: Matrix) -> Matrix:
    return x.T @ x
