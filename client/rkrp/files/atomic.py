"""Writing a file so that a failure or Ctrl-C leaves the earlier one whole.

The content goes to a temporary file in the target's folder, which is synced and then renamed over the target.
A pipe or a device cannot be replaced, so the finished temporary file is copied into it instead.
"""

import errno
import io
import os
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rkrp._descriptors import STANDARD_ERROR, STANDARD_OUTPUT, WholeWriter
from rkrp_codes.errors import Error, InvalidArgumentError

StrPath = str | os.PathLike[str]

_STANDARD_DESCRIPTORS = {Path(STANDARD_OUTPUT): 1, Path(STANDARD_ERROR): 2}


def is_stream(path: StrPath) -> bool:
    """Return whether a path is a pipe, a device or an open descriptor, which cannot be replaced."""
    if Path(path) in _STANDARD_DESCRIPTORS:
        return True
    try:
        mode = Path(path).stat().st_mode
    except (OSError, ValueError):
        return False
    return not stat.S_ISDIR(mode) and (not stat.S_ISREG(mode) or _descriptor(Path(path)) is not None)


def is_standard_output(path: StrPath) -> bool:
    """Return whether a path names standard output, or the file that standard output is redirected to."""
    if is_stream(path):
        return _descriptor(Path(path)) == 1
    try:
        return os.path.samestat(Path(path).stat(), os.fstat(sys.stdout.fileno()))
    except (OSError, ValueError):
        return False


def _descriptor(path: Path) -> int | None:
    """Return the descriptor that a path such as /dev/stdout stands for, or None for any other path.

    It is found even if the descriptor is redirected to a file.
    """
    if path in _STANDARD_DESCRIPTORS:
        return _STANDARD_DESCRIPTORS[path]
    while not (path.name.isdecimal() and path.parent.resolve() == Path("/dev/fd").resolve()):
        if not path.is_symlink():
            return None
        path = path.parent / path.readlink()
    return int(path.name)


def check_writable(path: StrPath) -> None:
    """Raise InvalidArgumentError unless `atomic_path` could write here. Nothing is left behind."""
    with explained(path), _temporary(path):
        pass


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that replaces `path` if the `with` block succeeds.

    The file keeps its permissions. If `path` is a symbolic link, its target is replaced. A pipe or a device
    gets a copy of the content.
    """
    with explained(path), _temporary(path) as temporary:
        yield temporary
        if is_stream(path):
            _copy_to_stream(temporary, Path(path))
            return
        target = Path(os.path.realpath(path))
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        # There may be no earlier file, or no right to give this one away.
        with suppress(OSError):
            shutil.copymode(target, temporary)
            if hasattr(os, "chown"):
                os.chown(temporary, -1, target.stat().st_gid)
                os.chown(temporary, target.stat().st_uid, -1)
        temporary.replace(target)


@contextmanager
def explained(path: StrPath) -> Iterator[None]:
    """Turn a failure to write into an InvalidArgumentError that names the path."""
    try:
        yield
    except BrokenPipeError:  # The reader has had enough, as `head` does. That is not the path's fault.
        raise
    except Error:  # A job's deadline and a lost master are OSErrors too.
        raise
    except OSError as error:
        cause = "its folder does not exist" if error.errno == errno.ENOENT else error.strerror or error
        raise InvalidArgumentError(f"{path}: cannot be written: {cause}") from error


class DeferredErrorFile(io.FileIO):
    """A file that raises a failure to write only when it is closed.

    On seeing such a failure, HDF5 can crash the interpreter, and NumPy's zip archive prints a traceback. So
    the failure is kept in `_failure`, and later writes are dropped but reported as complete.
    """

    _failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = error.with_traceback(None)
            return 0

    def close(self) -> None:
        super().close()
        failure, self._failure = self._failure, None
        if failure:
            raise failure


@contextmanager
def _temporary(path: StrPath) -> Iterator[Path]:
    """Yield an empty temporary file in which to prepare `path`, and delete it if it is still there after.

    Raises if `path` is a folder or is read-only.
    """
    if "\0" in os.fspath(path):
        raise InvalidArgumentError(f"{path!r} is not a path")
    if Path(path).is_dir() or os.fspath(path).endswith(os.sep):
        raise OSError(errno.EISDIR, "it is a folder")
    try:
        Path(path).stat()
    except FileNotFoundError:
        mode = 0o666
    else:
        mode = 0o600  # The earlier file may be private.
        if not os.access(path, os.W_OK):
            raise OSError(errno.EACCES, "it is read-only")
    folder = Path(tempfile.gettempdir()) if is_stream(path) else Path(os.path.realpath(path)).parent
    temporary = folder / f".rkrp-{secrets.token_hex(8)}{Path(path).suffix[:20]}"
    try:
        temporary.touch(mode, exist_ok=False)
        yield temporary
    finally:
        with suppress(OSError):
            temporary.unlink()


def _copy_to_stream(temporary: Path, target: Path) -> None:
    """Copy the finished temporary file into a pipe, a device or an open descriptor."""
    # Opening a redirected /dev/stdout afresh would empty the file, or lose the shell's place in it.
    descriptor = _descriptor(target)
    if sys.stdout is not None:
        sys.stdout.flush()
    with temporary.open("rb") as content:
        if descriptor is None:
            with target.open("wb") as stream:
                shutil.copyfileobj(content, stream)
        else:
            shutil.copyfileobj(content, WholeWriter(descriptor, str(target)))
