"""Named matrices on disk. docs/stored.md has the format.

Each name has a subfolder, with a manifest and the .npy files of the matrix whose id the manifest gives. A new
matrix is staged in full, in a `.partial-` folder that loading ignores, and then one rename makes it current.
For a new name, that is the rename of the staged folder. Otherwise the new files are first moved in beside the
old, and it is the rename of the manifest. So a kill at any moment leaves the old matrix or the new.

Every method blocks.
"""

import contextlib
import dataclasses
import errno
import fcntl
import hashlib
import json
import os
import re
import resource
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from rkrp_codes.code import Code
from rkrp_codes.errors import InvalidArgumentError, LimitError, OutcomeUnknownError
from rkrp_codes.interruption import checkpoint
from rkrp_codes.operands import DType
from rkrp_master.store import matrix_files
from rkrp_master.store.stored import Entry

FORMAT = 1
"""The version of the format, which each manifest records."""
_MANIFEST = "manifest.json"
_PARTIAL = ".partial-"
_ID = re.compile(r"[0-9a-f]{8}-[0-9a-f]{16}")
_KEY = re.compile(r"[0-9a-f]{64}")


def key_of(name: str) -> str:
    """Return the key of a name, which is what its subfolder is called. So no name is ever part of a path."""
    return hashlib.sha256(name.encode()).hexdigest()


class DamageError(Exception):
    """A matrix in the folder cannot be used. The message names it and says why."""


@dataclasses.dataclass(frozen=True, eq=False)
class Saved:
    """A matrix in the folder, as its manifest and its files' headers describe it.

    Attributes:
        nonzeros: None if it is dense.
        digests: The SHA-256 that the file of each part should have.
    """

    id: str
    name: str
    code: Code
    shape: tuple[int, int]
    dtype: DType
    nonzeros: int | None
    digests: dict[str, str]


class Folder:
    """A data folder. Opening it locks it against other masters until this process ends.

    Attributes:
        first_keys: The keys of the matrices that were there when the folder was opened.
        _garbage: The folders of deleted and unfinished matrices that have yet to be removed.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        # Each mapped file holds a descriptor.
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            with contextlib.suppress(OSError):  # it may be a read-only root
                _sync(path.resolve().parent)
            fcntl.flock(os.open(path / "lock", os.O_RDWR | os.O_CREAT, 0o600), fcntl.LOCK_EX | fcntl.LOCK_NB)
            names = sorted(each.name for each in path.iterdir())
        except BlockingIOError:
            raise InvalidArgumentError(f"another master is using the data folder {path}") from None
        except OSError as error:
            raise InvalidArgumentError(f"cannot use {path} as a data folder: {error.strerror}") from None
        self.first_keys = [name for name in names if _KEY.fullmatch(name)]
        self._garbage = {path / name for name in names if name.startswith(_PARTIAL)}

    def describe(self, key: str) -> Saved:
        """Read a matrix's manifest and headers, and remove what an unfinished write left beside it.

        Raises:
            DamageError: The matrix cannot be used.
            LimitError: The process is short of memory or file descriptors.
        """
        subfolder = self._path / key
        with _reading("a matrix", subfolder / _MANIFEST):
            manifest = json.loads((subfolder / _MANIFEST).read_bytes())
            if key_of(name := manifest["name"]) != key:
                raise ValueError("its name is not that of its folder")
        with _reading(what := f"the matrix {name!r}", subfolder / _MANIFEST):
            if manifest["format"] != FORMAT:
                raise DamageError(
                    f"{what} has format {manifest['format']!r}, which takes a later version of rkrp"
                )
            if not _ID.fullmatch(stored_id := manifest["id"]):
                raise ValueError("its id is malformed")
            if not all(map(str.isalpha, digests := manifest["sha256"])):
                raise ValueError("it names an unknown part")
            if (code := Code(**manifest["code"])).n not in (None, 1):
                raise ValueError("its code is not that of a stored matrix")
            parts = {}
            for part, path in _files(subfolder, stored_id, digests).items():
                with _reading(what, path):
                    parts[part] = matrix_files.mapped(path)
            saved = Saved(stored_id, name, code, *matrix_files.outline(parts), digests)
        _tidy(subfolder, stored_id)
        return saved

    def check(self, saved: Saved) -> None:
        """Read all of a matrix, and raise `DamageError` unless it is as it was written."""
        for part, path in _files(self._path / key_of(saved.name), saved.id, saved.digests).items():
            with _reading(f"the matrix {saved.name!r}", path):
                if matrix_files.digest(path) != saved.digests[part]:
                    raise ValueError("its SHA-256 is not the one in the manifest")

    def open(self, saved: Saved) -> Entry:
        """Map a matrix that has passed `check`."""
        subfolder = self._path / key_of(saved.name)
        with _reading(f"the matrix {saved.name!r}", subfolder / _MANIFEST):
            values = matrix_files.load(_files(subfolder, saved.id, saved.digests))
        return Entry(saved.id, saved.name, saved.code, values)

    def stage(self, entry: Entry) -> Entry:
        """Write a matrix to the disk, where it waits for `commit` or `discard`. Return it, mapped."""
        staging = self._staging(entry.id)
        try:
            staging.mkdir()
            parts = matrix_files.parts(entry.values)
            files = _files(staging, entry.id, parts)
            digests = {part: matrix_files.save(files[part], array) for part, array in parts.items()}
            code = dataclasses.asdict(entry.code)
            manifest = {"format": FORMAT, "name": entry.name, "id": entry.id, "code": code, "sha256": digests}
            with (staging / _MANIFEST).open("w", encoding="ascii") as file:
                file.write(json.dumps(manifest, indent=2) + "\n")
                file.flush()
                os.fsync(file.fileno())
            _sync(staging)
            staged = dataclasses.replace(entry, values=matrix_files.load(files))
            checkpoint()  # a cancelled caller's `discard` may have run before these files were written
        except BaseException as error:
            self.discard(entry.id)
            if isinstance(error, OSError):
                raise _cannot_write(error) from None
            raise
        return staged

    def commit(self, stored_id: str, name: str) -> None:
        """Put a staged matrix in place of any that has its name.

        Raises:
            LimitError: Nothing has changed.
            OutcomeUnknownError: It is in place, but the disk has not confirmed that.
        """
        staging, subfolder, moved = self._staging(stored_id), self._path / key_of(name), []
        try:
            if first := not subfolder.exists():
                with _moving(staging):
                    staging.rename(subfolder)
            else:
                for path in sorted(staging.glob("*.npy")):
                    with _moving(path):
                        path.rename(subfolder / path.name)
                    moved.append(subfolder / path.name)
                _sync(subfolder)
                with _moving(staging / _MANIFEST):
                    (staging / _MANIFEST).replace(subfolder / _MANIFEST)
        except OSError as error:
            _unlink(moved)
            raise _cannot_write(error) from None
        finally:
            self.discard(stored_id)
        _confirm(self._path if first else subfolder, f"the name {name!r} was replaced")
        _tidy(subfolder, stored_id)

    def discard(self, stored_id: str) -> None:
        """Remove what is staged of a matrix."""
        self._garbage.add(self._staging(stored_id))
        self.collect_garbage()

    def remove(self, name: str) -> None:
        """Delete a matrix. It raises `LimitError` and `OutcomeUnknownError` as `commit` does."""
        doomed = self._staging(secrets.token_hex(16))
        try:
            with contextlib.suppress(FileNotFoundError):
                (self._path / key_of(name)).rename(doomed)
        except OSError as error:
            raise LimitError(f"the master cannot delete from its data folder: {error.strerror}") from None
        _confirm(self._path, f"the name {name!r} was deleted")
        self._garbage.add(doomed)
        self.collect_garbage()

    def collect_garbage(self) -> None:
        """Remove the folders of deleted and unfinished matrices. Any that remains is tried again next time.

        One may remain because NFS keeps a deleted file, under a name of its own, while the file is mapped.
        """
        for path in self._garbage.copy():
            shutil.rmtree(path, ignore_errors=True)
            if not os.path.lexists(path):
                self._garbage.discard(path)

    def _staging(self, stored_id: str) -> Path:
        return self._path / f"{_PARTIAL}{stored_id}"


@contextlib.contextmanager
def _reading(what: str, path: Path) -> Iterator[None]:
    """Turn a failure into a `DamageError` that names this file, or `LimitError` if the process ran short."""
    try:
        yield
    except (DamageError, LimitError):
        raise
    except MemoryError:
        raise LimitError(f"the master has too little memory to open {what}") from None
    except Exception as error:  # there is no end to what parsing a damaged file may raise
        if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM):
            raise LimitError(
                f"the master cannot open {what}: {error.strerror}. Nothing is damaged; raise the limit"
            ) from None
        cause = f"{error} is missing" if isinstance(error, KeyError) else getattr(error, "strerror", error)
        raise DamageError(f"{what} is damaged, in {path.parent.name}/{path.name}: {cause}") from None


def _files(folder: Path, stored_id: str, parts: Iterable[str]) -> dict[str, Path]:
    return {part: folder / f"{stored_id}.{part}.npy" for part in parts}


def _cannot_write(error: OSError) -> LimitError:
    return LimitError(f"the master cannot write to its data folder: {error.strerror} (--data)")


@contextlib.contextmanager
def _moving(source: Path) -> Iterator[None]:
    """Surround a rename, and let its error through only if the rename has not happened.

    NFS may report an error for a rename that it has made, as when its server restarts before answering.
    """
    source.stat()  # so that its absence afterwards can only mean that it was moved
    try:
        yield
    except OSError:
        if source.exists():
            raise


def _tidy(subfolder: Path, stored_id: str) -> None:
    """Remove the files of every matrix but this one from a name's subfolder.

    They belong to a matrix that was replaced, or to one whose commit did not finish.
    """
    with contextlib.suppress(OSError):
        _unlink(
            [
                path
                for path in subfolder.glob("*.npy")
                if (found := _ID.match(path.name)) and found[0] != stored_id
            ]
        )


def _unlink(paths: list[Path]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()


def _confirm(folder: Path, change: str) -> None:
    """Make a rename durable, or raise `OutcomeUnknownError`.

    The rename has happened already, so a failure must not say that nothing has changed.
    """
    try:
        _sync(folder)
    except OSError as error:
        raise OutcomeUnknownError(
            f"{change}, but a crash may undo that, since the master's disk failed: {error.strerror} (--data)"
        ) from None


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # NFS and some others cannot sync a folder. There the server has made each rename durable already.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP):
            raise
    finally:
        os.close(descriptor)
