"""`load`: find the file, tell its format from its first bytes, and call the reader."""

import bz2
import gzip
import io
import lzma
import os
import re
import select
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from rkrp._descriptors import STANDARD_INPUT
from rkrp.files import market, matlab, matlab73, npy, table
from rkrp.files.columns import select_columns
from rkrp.files.source import DEFAULT_MAX_BYTES, Array, Source, dimensions, quote
from rkrp_codes.errors import InvalidArgumentError

_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_FOREIGN = {
    rb"\x80[\x02-\x05]": "a pickle, which could run code and is never read; save it with numpy.save",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    rb"PAR1\x15|ARROW1\0": "a Parquet or Arrow file; save it as .npy or CSV",
    rb"\x89HDF": "HDF5, but not a MATLAB v7.3 file; save the array as .npy",
    rb"RD[XA]\d\n|X\n\0\0": "an R data file; save the matrix with write.csv",
    rb"Octave-1-": "in Octave's own format; save it with save -v7",
    rb"(?s).{257}ustar[\0 ]": "a tar archive; unpack it first",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
    rb"(?i)\s*<(!doctype html|html)": "a web page; download the raw file",
}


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
) -> Array:
    """Read a dense array from a .npy, .npz, Matrix Market, MATLAB or delimited text file.

    The options from `header` on settle what a file leaves open, and an error says when one is needed.
    Formats that have no use for one ignore it.

    Args:
        path: The file, or `FILE:NAME` for one array of several.
        columns: The columns to keep: names, zero-based indices and inclusive ranges, in a sequence or
            in one string such as `"age,2-31"`.
        max_bytes: The size limit of the dense array.
        notify: Gets one message for each thing skipped. The default prints it on standard error.
        mmap: Map a .npy file, read-only, rather than read it.
        header: Whether a table's first row names its columns.
        skip_lines: How many lines to ignore at the top of a table.
        delimiter: The character between cells. `" "` stands for any run of spaces and tabs.
        decimal: The decimal mark, `"."` or `","`.
        encoding: The encoding of text that has no byte-order mark.
        symmetry: For a Matrix Market file with no banner: `"general"`, `"symmetric"` or
            `"skew-symmetric"`.
        flags: For a command: what messages should call these options, as in `{"header": "--header-a"}`.

    Raises:
        InvalidArgumentError: The file is missing, damaged, ambiguous, too large or not numeric.
    """
    file, name = split_name(os.fspath(path))
    text_options = (header, skip_lines, delimiter, decimal, encoding, symmetry)
    return read(Source(file, name, columns, max_bytes, mmap, *text_options, flags or {}), notify)


def read(source: Source, notify: Callable[[str], object]) -> Array:
    """`load`, for a caller that also wants the source's `namings`."""
    _check_options(source)
    try:
        with _open(source) as stream:
            return _read(source, stream)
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
    """Take FILE:NAME apart. The longest FILE that exists wins, so either part may hold a colon."""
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
    """The file's bytes, decompressed and seekable."""
    with ExitStack() as stack:
        stream: IO[bytes]
        try:
            stream = stack.enter_context(Path(source.path).open("rb"))
        except OSError:
            if source.path != STANDARD_INPUT or sys.stdin is None:
                raise
            stream = _in_memory(source, sys.stdin.buffer)  # Windows has no such file, and a socket no path.
        if not stream.seekable():
            stream = _in_memory(source, stream)
        for magic, decompress in _COMPRESSIONS.items():
            if re.match(magic, _peek(stream)):
                stream = stack.enter_context(decompress(stream))
        yield stream


def _in_memory(source: Source, pipe: IO[bytes]) -> IO[bytes]:
    stream = io.BytesIO()
    while (piece := pipe.read(2**20)) != b"":
        if piece is None:  # A non-blocking pipe that is empty has not ended.
            select.select([pipe], [], [])
            continue
        stream.write(piece)
        source.check_size([stream.tell()], "u1")
    stream.seek(0)
    return stream


def _read(source: Source, stream: IO[bytes]) -> Array:
    head = _peek(stream)
    suffixes = Path(source.path.lower()).suffixes[-2:]
    if not head:
        raise source.error("is empty")

    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        array = npy.read_npz(source, stream)
    elif head[124:128] in (b"\0\2IM", b"\2\0MI"):
        array = matlab73.read(source, stream)
    elif head[124:128] in (b"\0\1IM", b"\1\0MI"):
        array = matlab.read_v5(source, stream)
    elif ".mat" in suffixes and head[:4].count(0) >= 2 and b"\0\0" in head[:4]:  # v4 has no magic number
        array = matlab.read_v4(source, stream)
    elif source.name is not None:
        raise source.error(f"only .npz and .mat files have named arrays; drop {quote(':' + source.name)}")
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

    if source.columns is None:
        return array
    if array.ndim != 2:
        raise source.error(f"columns are selected from a matrix, but the shape is {dimensions(array.shape)}")
    return array[:, select_columns(source, array.shape[1])]
