"""Encoding.

A task's operands are U = Σ p_j A_j and Vᵀ = Σ q_l B_lᵀ: the same operation on two factors. It acts on
each column by itself, so any panel of the inner dimension can be encoded when it is needed.
"""

import numpy as np

from rkrp_codes.partition import Array, block_height, block_rows, is_row_major, length, tiles
from rkrp_codes.scaling import Scaled


def encode(factor: Scaled, weights: Array, inner: slice) -> Array:
    """Return the `inner` columns of Σ weights[j] · (scaled block j), laid out as the factor is."""
    blocks = len(weights)
    shape = (block_height(factor.rows, blocks), length(inner))
    panel = np.empty(shape, factor.dtype, order="C" if is_row_major(factor.source) else "F")
    real = panel.real.dtype
    mixed = [(weights[j], block_rows(factor.rows, blocks, int(j))) for j in np.flatnonzero(weights)]
    with np.errstate(under="ignore"):
        for rows, columns in tiles(panel):
            target = panel[rows, columns]
            depth = slice(inner.start + columns.start, inner.start + columns.stop)
            for position, (weight, block) in enumerate(mixed):
                stop = min(block.start + rows.stop, block.stop)
                tile, multipliers = factor.read(slice(min(block.start + rows.start, stop), stop), depth)
                multipliers = (weight * multipliers).astype(real)[:, None]
                if position == 0:
                    np.multiply(tile, multipliers, out=target[: len(tile)])
                    target[len(tile) :] = 0
                else:
                    target[: len(tile)] += tile * multipliers
    return panel
