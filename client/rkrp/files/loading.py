"""`load`: find the file, tell its format from its first bytes, and call that format's reader.

The file is opened as a seekable stream, and decompressed on the fly if need be. A zip archive is a workbook,
a .npz, a Zarr store, or else a set of files, of which one is chosen and read in the same way. Whatever
matches no other format is read as delimited text.
"""

import bz2
import gzip
import io
import lzma
import os
import re
import select
import sys
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

from rkrp._descriptors import STANDARD_INPUT
from rkrp.files import arrays, arrow, market, matlab, matlab73, npy, sheets, table
from rkrp.files.columns import select_columns
from rkrp.files.source import DEFAULT_MAX_BYTES, Source, Variable, dimensions, quote
from rkrp_codes.errors import InvalidArgumentError

_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
"""The function that opens each kind of compressed stream, by a pattern for its first bytes."""
_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
"""The metadata files, any one of which marks a folder or a zip archive as a Zarr store."""
_ZSTD = b"\x28\xb5\x2f\xfd"
_TEXT_BYTES_FOR_EACH = 8
"""How many bytes a zip archive may unpack to, for each byte of the size limit.

Numbers take more room as text than in an array. The value is a judgement: a lower one could refuse a valid
file, and a higher one lets a decompression bomb cost more.
"""
_FOREIGN = {
    rb"\x80[\x02-\x05]": "a pickle, which could run code and is never read; save it with numpy.save",
    rb"RD[XA]\d\n|X\n\0\0": "an R data file; save the matrix with write.csv",
    rb"Octave-1-": "in Octave's own format; save it with save -v7",
    rb"(?s).{257}ustar[\0 ]": "a tar archive; unpack it first",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
    rb"(?i)\s*<(!doctype html|html)": "a web page; download the raw file",
}
"""Formats that are recognised only to be refused: what to tell the user, by a pattern for the first bytes."""


def _print_note(message: str) -> None:
    print(message, file=sys.stderr)


def load(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[int | str] | None = None,
    max_bytes: int = DEFAULT_MAX_BYTES,
    notify: Callable[[str], object] = _print_note,
    mmap: bool = False,
    header: bool | None = None,
    skip_lines: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    symmetry: str | None = None,
    flags: Mapping[str, str] | None = None,
    sparse: bool = False,
    comments: bool | None = None,
) -> Any:
    """Read an array from a file of NumPy, Matrix Market, MATLAB, HDF5, Zarr or safetensors, or from a table.

    A table may be delimited text, a spreadsheet, Parquet or Feather.

    The options from `header` on settle what a file leaves open, and an error says when one is needed.
    Formats that have no use for one ignore it.

    Args:
        path: The file, or `FILE:NAME` for one array of several.
        columns: The columns to keep: names, zero-based indices and inclusive ranges, in a sequence or
            in one string such as `"age,2-31"`.
        max_bytes: The size limit of the array.
        notify: Gets one message for each thing skipped or in doubt. The default prints it on standard error.
        mmap: Map a .npy file, read-only, rather than read it.
        header: Whether a table's first row names its columns.
        skip_lines: How many lines to ignore at the top of a table.
        delimiter: The character between cells. `" "` stands for any run of spaces and tabs.
        decimal: The decimal mark, `"."` or `","`.
        encoding: The encoding of text that has no byte-order mark.
        symmetry: For a Matrix Market file with no banner: `"general"`, `"symmetric"` or
            `"skew-symmetric"`.
        flags: For a command: what messages should call these options, as in `{"header": "--header-a"}`.
        sparse: Return a `scipy.sparse.csr_array` if the file holds a sparse matrix.
        comments: Whether a table's lines that start with `#`, `%` or `//` are comments.

    Raises:
        InvalidArgumentError: The file is missing, damaged, ambiguous, too large or not numeric.
    """
    file, name = split_name(os.fspath(path))
    text_options = (header, skip_lines, delimiter, decimal, encoding, symmetry)
    source = Source(file, name, columns, max_bytes, mmap, *text_options, flags or {})
    source.sparse, source.comments = sparse, comments
    return read(source, notify)


def read(source: Source, notify: Callable[[str], object]) -> Any:
    """Read the array that `source` describes, and pass its notes to `notify` even if reading fails.

    This is the body of `load`. Call it directly to get a table's labels too, which it leaves in
    `source.namings`.
    """
    _check_options(source)
    try:
        if Path(source.path).is_dir():
            return _read_folder(source)
        with _open(source) as stream:
            return _read(source, stream, source.path)
    except InvalidArgumentError:
        raise
    except MemoryError as error:
        raise source.error("does not fit in this machine's memory") from error
    except Exception as error:  # On damaged input, the libraries raise nearly every type there is.
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({quote(str(error), 120)})"
        raise source.error(f"cannot be read: {cause}") from error
    finally:
        for note in source.notes:
            notify(note)


def split_name(path: str) -> tuple[str, str | None]:
    """Split FILE:NAME into the file and the name, which is None if there is none.

    The longest FILE that exists wins, so either part may hold a colon.
    """
    file = path
    while file and not os.path.lexists(file):
        file = file.rpartition(":")[0]
    return (file, path[len(file) + 1 :]) if file and file != path else (path, None)


def _check_options(source: Source) -> None:
    if source.delimiter is not None and not re.fullmatch(r'[^\w"\r\n.+-]', source.delimiter):
        raise source.error(
            f"{source.option('delimiter')} must be a space, a tab or one symbol, not {source.delimiter!r}"
        )
    if source.decimal not in (None, ".", ","):
        raise source.error(f"decimal must be '.' or ',', not {source.decimal!r}")
    if source.symmetry not in (None, *market.SYMMETRIES):
        raise source.error(f"symmetry must be one of {', '.join(market.SYMMETRIES)}, not {source.symmetry!r}")
    if source.skip_lines < 0:
        raise source.error(f"skip_lines must not be negative, but is {source.skip_lines}")
    try:
        "".encode(source.encoding or "utf-8")
    except LookupError:
        raise source.error(f"there is no text encoding named {source.encoding!r}") from None


def _peek(stream: IO[bytes]) -> bytes:
    head = stream.read(512)
    stream.seek(0)
    return head


@contextmanager
def _open(source: Source) -> Iterator[IO[bytes]]:
    """Open the file as a seekable stream of its decompressed bytes."""
    with ExitStack() as stack:
        stream: IO[bytes]
        try:
            stream = stack.enter_context(Path(source.path).open("rb"))
        except OSError:
            if source.path != STANDARD_INPUT or sys.stdin is None:
                raise
            # Windows has no path for standard input, and a socket cannot be opened through one.
            stream = _in_memory(source, sys.stdin.buffer)
        if not stream.seekable():
            stream = _in_memory(source, stream)
        for magic, decompress in _COMPRESSIONS.items():
            if re.match(magic, _peek(stream)):
                stream = stack.enter_context(decompress(stream))
        if _peek(stream).startswith(_ZSTD):
            module = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
            stream = stack.enter_context(source.library(module, "zstd", "compressed with zstd").open(stream))
        yield stream


def _in_memory(source: Source, pipe: IO[bytes]) -> IO[bytes]:
    """Read all of a pipe into a seekable buffer, and raise if it exceeds the size limit."""
    stream = io.BytesIO()
    while (piece := pipe.read(2**20)) != b"":
        if piece is None:  # A non-blocking pipe that is empty has not ended.
            select.select([pipe], [], [])
            continue
        stream.write(piece)
        source.check_size([stream.tell()], "u1")
    stream.seek(0)
    return stream


def _read_folder(source: Source) -> Any:
    if not any(Path(source.path, name).exists() for name in _ZARR_MARKS):
        raise source.error("cannot be read: Is a directory, and not a Zarr store")
    return _with_columns(source, arrays.read_zarr(source))


def _read(source: Source, stream: IO[bytes], name: str) -> Any:
    """Detect a stream's format and read its array.

    `name` is the path of the file, or of the member of an archive, and supplies the suffix.
    """
    head = _peek(stream)
    suffixes = Path(name.lower()).suffixes[-2:]
    if not head:
        raise source.error("is empty")

    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _read_zip(source, stream, nested=name != source.path)
    if head.startswith(b"\xd0\xcf\x11\xe0"):  # an OLE container, such as .xls
        return sheets.read(source, stream)
    if head[124:128] in (b"\0\2IM", b"\2\0MI"):
        array = matlab73.read(source, stream)
    elif head[124:128] in (b"\0\1IM", b"\1\0MI"):
        array = matlab.read_v5(source, stream)
    elif head.startswith(b"\x89HDF"):
        array = arrays.read_hdf5(source, stream)
    elif re.match(rb'(?s).{4}\0{4}\s*\{\s*["}]', head):
        array = arrays.read_safetensors(source, stream)
    elif ".mat" in suffixes and head[:4].count(0) >= 2 and b"\0\0" in head[:4]:  # v4 has no magic number
        array = matlab.read_v4(source, stream)
    elif source.name is not None:
        raise source.error(f"this kind of file has no named arrays; drop {quote(':' + source.name)}")
    elif re.match(rb"PAR1[\x15\x19]|ARROW1\0|FEA1\0", head):
        return arrow.read(source, stream, parquet=head.startswith(b"PAR1"))
    elif head.startswith(b"\x93NUMPY"):
        array = npy.read_npy(source, stream)
    elif foreign := next((kind for magic, kind in _FOREIGN.items() if re.match(magic, head)), None):
        raise source.error(f"is {foreign}")
    elif suffixes[-1:] in ([".npy"], [".npz"]):
        raise source.error("does not start as a NumPy file does: it is damaged or misnamed")
    elif {".mtx", ".mm"} & set(suffixes) or b"%matrixmarket" in head.lower().replace(b"\0", b""):
        array = market.read(source, stream)
    else:
        return table.read(source, stream)
    return _with_columns(source, array)


def _read_zip(source: Source, stream: IO[bytes], *, nested: bool) -> Any:
    """Read a zip archive as a workbook, a .npz or a Zarr store, or else read one of its files.

    `nested` says that the archive is itself a member of another.
    """

    def check(*members: zipfile.ZipInfo) -> None:
        source.check_unpacked(sum(member.file_size for member in members), _TEXT_BYTES_FOR_EACH)

    def read_member(member: zipfile.ZipInfo) -> Any:
        check(member)
        source.name = None
        with archive.open(member) as file:
            return _read(source, file, f"{source.path}/{member.filename}")

    with zipfile.ZipFile(stream) as archive:
        members = {each.filename: each for each in archive.infolist() if not each.is_dir()}
        if members.keys() & {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}:
            check(*members.values())
            stream.seek(0)
            return sheets.read(source, stream)
        if not members or any(name.endswith(".npy") for name in members):
            return _with_columns(source, npy.read_npz(source, stream))
        if nested:
            raise source.error("is a zip archive inside another; unpack it first")
        if members.keys() & set(_ZARR_MARKS):
            return _with_columns(source, arrays.read_zarr(source, zipped=True))
        files = {
            name: each for name, each in members.items() if not re.search(r"(^|/)(__MACOSX/|\.DS_)", name)
        }
        return source.choose(
            {
                name: Variable(f"{each.file_size:,} bytes", partial(read_member, each))
                for name, each in files.items()
            }
        )


def _with_columns(source: Source, array: Any) -> Any:
    """Keep only the columns that the caller asked for, of an array whose columns have no names."""
    if source.columns is None:
        return array
    if array.ndim != 2:
        raise source.error(f"columns are selected from a matrix, but the shape is {dimensions(array.shape)}")
    return array[:, select_columns(source, array.shape[1])]
