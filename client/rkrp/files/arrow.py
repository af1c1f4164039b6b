"""Parquet and Feather tables. Their columns have types, but which to keep is decided as for text."""

from importlib import import_module
from typing import IO, Any

import numpy as np

from rkrp.files import naming
from rkrp.files.labels import default_columns
from rkrp.files.layout import Layout
from rkrp.files.rows import Row
from rkrp.files.source import Array, Source, quote

_SAMPLE_ROWS = 200
"""How many rows are looked at to tell labels from data. Each is converted to text.

The value is a judgement, not a measured optimum.
"""
_BYTES_FOR_EACH = 4
"""How many bytes a file may unpack to, for each byte of the size limit.

It is above 1 because labels take room too. The value is a judgement.
"""


def read(source: Source, stream: IO[bytes], *, parquet: bool) -> Array:
    """Read a Parquet or Feather table as a matrix, and fill in the labels that `source.namings` asks for."""
    arrow = source.library("pyarrow", "parquet", "a Parquet file" if parquet else "a Feather file")
    table = _parquet(source, stream) if parquet else _feather(source, arrow, stream)
    table.validate(full=True)
    names, columns, levels = _index_first(source, arrow, table)
    numeric = [at for at, column in enumerate(columns) if _is_numeric(arrow, column.type)]
    data = range(levels, len(columns))
    layout = Layout(0, len(columns), data, [], names[levels:], numeric, list(range(levels)))
    # Only the first columns can be labels.
    cells = [_cells(each[:_SAMPLE_ROWS]) for each in columns[: levels + naming.MOST_KEY_COLUMNS + 1]]
    selected = default_columns(
        source, layout, [Row(0, list(row), "") for row in zip(*cells, strict=True)], layout.names
    )
    if 0 in source.namings:
        row_names = naming.RowNames(source, layout, "", selected)
        row_names.add_columns(lambda at: _cells(columns[at]))
        source.namings[0] = row_names.namings()
    parts = []
    for at in selected:
        what = f"column {at - data.start} ({quote(names[at])})"
        if at not in numeric:
            raise source.error(
                f"{what} holds {columns[at].type}, not numbers{layout.advice_to_leave_out(source)}"
            )
        parts.append(_values(source, arrow, columns[at].combine_chunks(), what))
    if 1 in source.namings and all(part.shape[1] == 1 for part in parts):
        source.namings[1] = naming.of_columns(layout, layout.names, selected)
    dtype = np.result_type(*{part.dtype for part in parts})
    source.check_size([table.num_rows, sum(part.shape[1] for part in parts)], dtype)
    if dtype.kind == "f" and any(
        part.dtype.kind in "iu" and (np.abs(part.astype(dtype)) >= 2**53).any() for part in parts
    ):
        source.note("integers above 2^53 may be rounded, because no integer type holds every cell")
    return np.concatenate(parts, axis=1, dtype=dtype)


def _index_first(source: Source, arrow: Any, table: Any) -> tuple[list[str], list[Any], int]:
    """Return the names and the columns, with pandas' index first, and how many columns the index takes."""
    described = (table.schema.pandas_metadata or {}).get("index_columns", [])
    named = list(zip(table.column_names, table.columns, strict=True))
    index, data = ([pair for pair in named if (pair[0] in described) == side] for side in (True, False))
    if not data:
        raise source.error("has no columns")
    if index:
        source.note("skipped the index; columns are numbered without it")
    elif 0 in source.namings and described and isinstance(ends := described[0], dict):
        # A RangeIndex is stored only as its ends and step. Those go stale if something other than pandas
        # has filtered the rows, so its length is checked.
        labels = range(ends["start"], ends["stop"], ends["step"])
        index = [("", arrow.array(labels))] if len(labels) == table.num_rows else []
    return [name for name, _ in index + data], [column for _, column in index + data], len(index)


def _parquet(source: Source, stream: IO[bytes]) -> Any:
    """Read a Parquet file as an Arrow table, once its metadata has passed the size limit."""
    file = import_module("pyarrow.parquet").ParquetFile(stream)
    groups = [file.metadata.row_group(at) for at in range(file.num_row_groups)]
    values = sum(group.column(at).num_values for group in groups for at in range(group.num_columns))
    source.check_unpacked(values)
    _check_rows(source, file.metadata.num_rows, file.schema_arrow)
    source.check_unpacked(sum(group.total_byte_size for group in groups), _BYTES_FOR_EACH)
    return file.read()


def _feather(source: Source, arrow: Any, stream: IO[bytes]) -> Any:
    """Read a Feather file as an Arrow table, checking the size limit as it is unpacked."""
    data = arrow.py_buffer(b"".join(source.pieces(stream, _BYTES_FOR_EACH)))
    if data[:4].to_pybytes() == b"FEA1":  # Feather version 1, which is never compressed
        return import_module("pyarrow.feather").read_table(arrow.BufferReader(data))
    fragment = import_module("pyarrow.dataset").IpcFileFormat().make_fragment(data)
    _check_rows(source, fragment.count_rows(), fragment.physical_schema)
    # The size of text and of lists shows only as each batch is unpacked.
    file, batches, size = arrow.ipc.open_file(data), [], 0
    for at in range(file.num_record_batches):
        batches.append(file.get_batch(at))
        source.check_unpacked(size := size + batches[-1].get_total_buffer_size(), _BYTES_FOR_EACH)
    return arrow.Table.from_batches(batches, file.schema)


def _check_rows(source: Source, rows: int, schema: Any) -> None:
    """Raise if the columns of fixed width alone would be over the size limit, at this many rows."""

    def width(kind: Any) -> int:
        try:
            return int(
                kind.list_size * width(kind.value_type) if hasattr(kind, "list_size") else kind.bit_width // 8
            )
        except ValueError:  # text, or a list of any length
            return 0

    source.check_unpacked(rows * sum(width(field.type) for field in schema))


def _is_numeric(arrow: Any, kind: Any) -> bool:
    """Return whether an Arrow type holds numbers. A list of numbers, such as an embedding, counts."""
    types, kind = arrow.types, getattr(kind, "value_type", kind)
    return any(
        test(kind) for test in (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
    )


def _cells(column: Any) -> list[str]:
    return ["" if cell is None else str(cell) for cell in column.to_pylist()]


def _values(source: Source, arrow: Any, column: Any, what: str) -> Array:
    """Convert a column to a matrix: one column wide, or as wide as its lists are long.

    Raises on a null, or on lists of different lengths. `what` names the column in those errors.
    """
    if arrow.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    column = getattr(column, "storage", column)  # A tensor is stored as a list.
    rows, width, entries = len(column), 1, column
    if hasattr(column.type, "value_type") and not column.null_count:
        lengths = np.unique(column.value_lengths())
        if len(lengths) > 1:
            raise source.error(f"{what} holds lists of different lengths")
        width, entries = int(lengths.max(initial=0)), column.flatten()
    if entries.null_count:
        row = int(np.argmax(np.asarray(entries.is_null()))) // width
        remedy = f"Fill it in, or select other columns{source.by_flag('columns')}"
        raise source.error(f"{what} has a missing value in row {row}. {remedy}")
    if arrow.types.is_decimal(entries.type):
        entries = entries.cast(arrow.float64())
    return np.asarray(entries.to_numpy(zero_copy_only=False)).reshape(rows, width)
