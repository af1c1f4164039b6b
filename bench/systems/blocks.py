"""How the peers cut a product: one block for each worker, which moves the least data."""

import numpy as np

from bench.cases import Matrix
from bench.settings import WORKERS

ROW_BLOCKS = 2
COLUMN_BLOCKS = WORKERS // ROW_BLOCKS


def is_gram(a: Matrix, b: Matrix) -> bool:
    return a.base is b


def slices(x: Matrix) -> list[Matrix]:
    return np.array_split(x, WORKERS)


def row_blocks(a: Matrix) -> list[Matrix]:
    return np.array_split(a, ROW_BLOCKS)


def column_blocks(b: Matrix) -> list[Matrix]:
    """Contiguous, since the peers send only such arrays without pickling their bytes."""
    return [np.ascontiguousarray(block) for block in np.array_split(b, COLUMN_BLOCKS, axis=1)]


def gram(x: Matrix) -> Matrix:
    return x.T @ x


def joined(blocks: list[Matrix]) -> Matrix:
    """The product, from its blocks in row-major order."""
    return np.block([blocks[start : start + COLUMN_BLOCKS] for start in range(0, len(blocks), COLUMN_BLOCKS)])
