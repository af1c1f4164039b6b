"""Making one sparse matrix from another, in bounded memory.

SciPy would put each result, and temporaries of the same size, on the heap. Here the result is written a tile
at a time into `scratch` arrays, which may be mapped from files. Every result is compressed rows whose
columns are in order, as every argument's must be.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import DTypeLike

from rkrp_codes import scratch
from rkrp_codes.integers import Limbs
from rkrp_codes.partition import TILE_ENTRIES, Array, length, spans
from rkrp_codes.sparse_tiles import Sparse, from_parts, read_tile, sparse_tiles


def entry_spans(starts: Array) -> Iterator[tuple[slice, slice, Array]]:
    """Walk through the entries of a CSR matrix a tile's worth at a time, given its row offsets.

    Yield each span of entries, the rows that it touches, and how many of its entries each of those rows has.
    """
    for span in spans(int(starts[-1]), TILE_ENTRIES):
        first, last = np.searchsorted(starts, np.array([span.start, span.stop - 1], starts.dtype), "right")
        yield span, slice(first - 1, last), np.diff(starts[first - 1 : last + 1].clip(span.start, span.stop))


def row_counts(matrix: Sparse) -> Array:
    """Return the number of entries in each row of a CSR or CSC matrix."""
    if matrix.format == "csr":
        return np.asarray(np.diff(matrix.indptr))
    counts = np.zeros(matrix.shape[0], np.int64)
    for span in spans(matrix.nnz, max(TILE_ENTRIES, len(counts))):
        counts += np.bincount(matrix.indices[span], minlength=len(counts))
    return counts


def without_repeats(matrix: Sparse) -> Sparse:
    """Return a CSR matrix in canonical format: columns in order, and duplicate entries added up.

    The argument may be unsorted, and is overwritten.
    """
    if matrix.has_canonical_format:
        return matrix
    matrix.sort_indices()
    entries, columns = matrix.data, matrix.indices
    counts, end, last_row = np.zeros(matrix.shape[0], np.int64), 0, -1
    for span, rows, touched in entry_spans(matrix.indptr):
        owners = np.arange(rows.start, rows.stop).repeat(touched)
        new = np.diff(owners, prepend=last_row) > 0
        new |= np.diff(columns[span], prepend=columns[max(end - 1, 0)]) != 0
        places, values = end - 1 + np.cumsum(new), entries[span].copy()
        kept = slice(end, end := int(places[-1]) + 1)
        entries[kept], columns[kept] = values[new], columns[span][new]
        with np.errstate(all="ignore"):
            np.add.at(entries, places[~new], values[~new])
        counts[rows] += np.bincount(owners[new] - rows.start, minlength=length(rows))
        last_row = int(owners[-1])
    return from_parts(_starts(counts, columns.dtype), entries[:end], columns[:end], matrix.shape)


def by_rows(matrix: Sparse, order: Array | None = None) -> Sparse:
    """Convert a CSR or CSC matrix to CSR. With `order`, row i of the result is the matrix's row order[i]."""
    if matrix.format == "csr" and order is None:
        return matrix
    counts = row_counts(matrix)
    places = np.arange(len(counts)) if order is None else np.argsort(order)
    if matrix.format == "csr":
        tiles = ((places[rows], inner.start, tile) for rows, inner, tile in _tiles(matrix))
    else:  # turning a tile takes time for each row of the result, so a tile has at least as many entries
        turned = _tiles(matrix.T, max(TILE_ENTRIES, len(counts)))
        tiles = ((places[rows], inner.start, tile.T.tocsr()) for inner, rows, tile in turned)
    return _scattered(tiles, counts if order is None else counts[order], matrix)


def conjugated(matrix: Sparse) -> Sparse:
    """Return the complex conjugate of compressed rows or columns, in the same format."""
    if matrix.format == "csc":
        return conjugated(matrix.T).T
    entries = np.conjugate(matrix.data, out=scratch.empty(matrix.nnz, matrix.dtype))
    return from_parts(matrix.indptr, entries, matrix.indices, matrix.shape)


def columns_of(matrix: Sparse, inner: slice) -> Sparse:
    """Return `matrix[:, inner]`."""
    parts = (matrix.indices[span] for span in spans(matrix.nnz, TILE_ENTRIES))
    nonzeros = sum(np.count_nonzero((part >= inner.start) & (part < inner.stop)) for part in parts)
    tiles = (
        (rows, some.start - inner.start, read_tile(matrix, rows, some))
        for rows, some in sparse_tiles([matrix], slice(0, matrix.shape[0]), inner, TILE_ENTRIES)
    )
    return _joined(tiles, (matrix.shape[0], length(inner)), int(nonzeros), matrix.dtype)


def limbs_of(integers: Sparse, width: int, count: int) -> Sparse:
    """Cut a sparse integer matrix into limbs, as `Limbs` does: row i·count + s is limb s of row i."""

    def tiles() -> Iterator[tuple[Array, int, Sparse]]:
        for rows, inner, tile in _tiles(integers, TILE_ENTRIES // count):
            if tile.nnz:
                limbs = Limbs(tile.data[None, :], width, count)[slice(0, count), slice(0, tile.nnz)]
                for number, limb in enumerate(limbs):
                    places = np.arange(rows.start, rows.stop) * count + number
                    yield places, inner.start, from_parts(tile.indptr, limb, tile.indices, tile.shape)

    return _scattered(tiles(), np.diff(integers.indptr).repeat(count), integers, np.float64)


def weighted_sum(terms: Sequence[tuple[Sparse, Array]]) -> Sparse:
    """Add up matrices of one shape and type, each with a weight for every row."""
    matrices = [matrix for matrix, _ in terms]
    shape, dtype = matrices[0].shape, matrices[0].dtype

    def weighted(matrix: Sparse, weights: Array, rows: slice, inner: slice) -> Sparse:
        tile = read_tile(matrix, rows, inner)
        with np.errstate(under="ignore"):
            entries = tile.data * weights[rows].repeat(np.diff(tile.indptr))
        return from_parts(tile.indptr, entries, tile.indices, tile.shape)

    def tiles() -> Iterator[tuple[slice, int, Sparse]]:
        for rows, inner in sparse_tiles(matrices, slice(0, shape[0]), slice(0, shape[1]), TILE_ENTRIES):
            parts = (weighted(*term, rows, inner) for term in terms)
            yield rows, inner.start, sum(parts, next(parts))

    return _joined(tiles(), shape, sum(matrix.nnz for matrix in matrices), dtype)


def _tiles(matrix: Sparse, most_entries: int = TILE_ENTRIES) -> Iterator[tuple[slice, slice, Sparse]]:
    """Yield the rows, the columns and the contents of each tile of a matrix, in row-major order."""
    everything = slice(0, matrix.shape[0]), slice(0, matrix.shape[1])
    for rows, inner in sparse_tiles([matrix], *everything, most_entries):
        yield rows, inner, read_tile(matrix, rows, inner)


def _scattered(
    tiles: Iterable[tuple[Array, int, Sparse]],
    counts: Array,
    like: Sparse,
    dtype: DTypeLike | None = None,
) -> Sparse:
    """Build a matrix as wide as `like`, whose rows have `counts` entries.

    Each tile comes with the place of each of its rows, and with its first column. The tiles that hold a row
    must come from left to right.
    """
    shape, nonzeros = (len(counts), like.shape[1]), int(counts.sum())
    entries, columns = _empty_parts(shape, nonzeros, dtype or like.dtype)
    starts = _starts(counts, columns.dtype)
    filled = starts[:-1].astype(np.intp)
    for places, left, tile in tiles:
        added = np.diff(tile.indptr)
        positions = (filled[places] - tile.indptr[:-1]).repeat(added) + np.arange(tile.nnz)
        entries[positions], columns[positions] = tile.data, tile.indices + columns.dtype.type(left)
        filled[places] += added
    return from_parts(starts, entries, columns, shape)


def _joined(
    tiles: Iterable[tuple[slice, int, Sparse]],
    shape: tuple[int, int],
    most_nonzeros: int,
    dtype: DTypeLike,
) -> Sparse:
    """Build a matrix from tiles in row-major order. Each comes with its rows and its first column."""
    entries, columns = _empty_parts(shape, most_nonzeros, dtype)
    counts, end = np.zeros(shape[0], columns.dtype), 0
    for rows, left, tile in tiles:
        span = slice(end, end := end + tile.nnz)
        entries[span], columns[span] = tile.data, tile.indices + columns.dtype.type(left)
        counts[rows] += np.diff(tile.indptr)
    return from_parts(_starts(counts, columns.dtype), entries[:end], columns[:end], shape)


def _empty_parts(shape: tuple[int, int], nonzeros: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """Return room for the entries, and for their columns in the type that SciPy needs."""
    index_dtype = np.int32 if max(*shape, nonzeros) < 2**31 else np.int64
    return scratch.empty(nonzeros, dtype), scratch.empty(nonzeros, index_dtype)


def _starts(counts: Array, dtype: DTypeLike) -> Array:
    """Return the CSR offsets of rows that have `counts` entries."""
    starts = np.zeros(len(counts) + 1, dtype)
    np.cumsum(counts, out=starts[1:])
    return starts
