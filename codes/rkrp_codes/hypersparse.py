"""Hypersparse factors, which have far more columns than entries, as hashed text features do.

Checks and sparse products both take time and memory for each inner index. An index at which neither factor
has an entry adds nothing to the product, so it is dropped first. One that only one factor uses is kept: the
rows' norms, by which errors are measured, stay as they were, and a NaN there still meets the other's zeros.
"""

from collections.abc import Sequence

import numpy as np

from rkrp_codes import scratch
from rkrp_codes.partition import TILE_ENTRIES, Array, spans
from rkrp_codes.sparse_tiles import Sparse, from_parts

_ALWAYS_AFFORDABLE = 1 << 16
"""A dimension up to this long is never hypersparse, since a pass over it costs little. A judgement."""
_INDICES_FOR_EACH_ENTRY = 4
"""How many times a dimension must exceed the entries plus the other dimension to count as hypersparse.

A judgement, which weighs sorting the entries' indices against passes over the empty ones.
"""


def is_hypersparse(dimension: int, nonzeros: int, other_dimension: int) -> bool:
    """Return whether one dimension of a sparse matrix dwarfs its entries and its other dimension."""
    return dimension > max(_INDICES_FOR_EACH_ENTRY * (nonzeros + other_dimension), _ALWAYS_AFFORDABLE)


def without_empty_columns(factors: Sequence[Sparse]) -> list[Sparse]:
    """Drop the columns that are empty in all of these CSR or CSC matrices. Column 0 always stays."""
    used = _used_columns(factors)
    return [_only_columns(factor, used) for factor in factors]


def _used_columns(factors: Sequence[Sparse]) -> Array:
    """Return, in order, column 0 and every column in which some factor has an entry."""
    dtype = np.result_type(*(factor.indices.dtype for factor in factors))
    columns, end = scratch.empty(1 + sum(factor.nnz for factor in factors), dtype), 1
    columns[0] = 0
    for factor in factors:
        for span in spans(factor.nnz, TILE_ENTRIES):
            if factor.format == "csr":
                found = factor.indices[span]
            else:
                positions = np.arange(span.start, span.stop, dtype=factor.indptr.dtype)
                found = np.searchsorted(factor.indptr, positions, "right") - 1
            columns[end : (end := end + len(found))] = found
    columns.sort()
    distinct = 1
    for span in spans(len(columns), TILE_ENTRIES, 1):
        new = columns[span][np.diff(columns[span], prepend=columns[distinct - 1]) > 0]
        columns[distinct : (distinct := distinct + len(new))] = new
    return columns[:distinct]


def _only_columns(factor: Sparse, used: Array) -> Sparse:
    """Return a factor with just the `used` columns, which must include all that hold an entry of it."""
    rows, dtype = factor.shape[0], factor.indices.dtype
    if factor.format == "csc":
        starts = scratch.empty(len(used) + 1, dtype)
        for span in spans(len(used), TILE_ENTRIES):
            starts[span] = factor.indptr[used[span]]
        starts[-1] = factor.nnz
        return from_parts(starts, factor.data, factor.indices, (len(used), rows)).T
    columns = scratch.empty(factor.nnz, dtype)
    for span in spans(factor.nnz, TILE_ENTRIES):
        order = np.argsort(factor.indices[span])  # keys in order are found several times sooner
        columns[span][order] = np.searchsorted(used, factor.indices[span][order].astype(used.dtype))
    return from_parts(factor.indptr, factor.data, columns, (rows, len(used)))
