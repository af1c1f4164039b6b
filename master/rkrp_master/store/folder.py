"""Named matrices on disk. docs/stored.md has the format.

A matrix is written in full, under a name that loading ignores, and then one rename makes it the current one.
So a kill at any moment leaves the old matrix or the new. Every method blocks.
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
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rkrp_codes.code import Code
from rkrp_codes.errors import InvalidArgumentError, LimitError
from rkrp_codes.partition import Array, is_sparse
from rkrp_master.store.stored import Entry
from rkrp_proto import dtypes, sparse

FORMAT = 1
_MANIFEST = "manifest.json"
_PARTIAL = ".partial-"
_ID = re.compile(r"[0-9a-f]{8}-[0-9a-f]{16}")
_KEY = re.compile(r"[0-9a-f]{64}")


def key_of(name: str) -> str:
    """The folder for a name, which is therefore never part of a path."""
    return hashlib.sha256(name.encode()).hexdigest()


class Folder:
    """It is this process's alone until the process ends."""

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
        except BlockingIOError:
            raise InvalidArgumentError(f"another master is using the data folder {path}") from None
        except OSError as error:
            raise InvalidArgumentError(f"cannot use {path} as a data folder: {error.strerror}") from None

    def load(self) -> Iterator[tuple[str, Entry | str]]:
        """Each key with its matrix, or with what is wrong. Only what an unfinished write left is removed."""
        for path in sorted(self._path.iterdir()):
            if path.name.startswith(_PARTIAL):
                shutil.rmtree(path, ignore_errors=True)
            elif _KEY.fullmatch(path.name):
                yield path.name, _load(path)

    def write(self, entry: Entry) -> Entry:
        """Make it durable, in place of any that has its name. Return it with its entries mapped."""
        draft, home = self._path / f"{_PARTIAL}{entry.id}", self._path / key_of(entry.name)
        try:
            draft.mkdir()
            digests = {part: _save(draft / _file(entry.id, part), array) for part, array in _parts(entry)}
            code = dataclasses.asdict(entry.code)
            manifest = {"format": FORMAT, "name": entry.name, "id": entry.id, "code": code, "sha256": digests}
            with (draft / _MANIFEST).open("w", encoding="ascii") as file:
                file.write(json.dumps(manifest, indent=2) + "\n")
                file.flush()
                os.fsync(file.fileno())
            mapped = _entry(draft, manifest)
            _commit(draft, home, [_file(entry.id, part) for part in digests])
        except OSError as error:
            raise LimitError(
                f"the master cannot write to its data folder: {error.strerror} (--data)"
            ) from None
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        _tidy(home, entry.id)
        return mapped

    def remove(self, key: str) -> None:
        """Delete a matrix."""
        doomed = self._path / f"{_PARTIAL}{key}"
        try:
            shutil.rmtree(doomed, ignore_errors=True)
            with contextlib.suppress(FileNotFoundError):
                (self._path / key).rename(doomed)
            _sync(self._path)
        except OSError as error:
            raise LimitError(f"the master cannot delete from its data folder: {error.strerror}") from None
        shutil.rmtree(doomed, ignore_errors=True)


def _commit(draft: Path, home: Path, files: list[str]) -> None:
    if not home.exists():
        _sync(draft)
        draft.rename(home)
        _sync(home.parent)
        return
    for name in files:
        (draft / name).rename(home / name)
    _sync(home)
    (draft / _MANIFEST).replace(home / _MANIFEST)
    _sync(home)


def _load(home: Path) -> Entry | str:
    what, file = "a matrix", _MANIFEST
    try:
        manifest = json.loads((home / _MANIFEST).read_bytes())
        if key_of(manifest["name"]) != home.name:
            raise ValueError("its name is not that of its folder")
        what = f"the matrix {manifest['name']!r}"
        if manifest["format"] != FORMAT:
            return f"{what} has format {manifest['format']!r}, which takes a later version of rkrp"
        if not _ID.fullmatch(manifest["id"]):
            raise ValueError("its id is malformed")
        for part, digest in manifest["sha256"].items():
            if not part.isalpha():
                raise ValueError("it names an unknown part")
            if _digest(home / (file := _file(manifest["id"], part))) != digest:
                raise ValueError("its SHA-256 is not the one in the manifest")
        file = _MANIFEST
        entry = _entry(home, manifest)
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM):
            raise InvalidArgumentError(
                f"cannot load all of {home.parent}: {error.strerror}. Nothing is damaged; raise the limit"
            ) from None
        cause = f"{error} is missing" if isinstance(error, KeyError) else getattr(error, "strerror", error)
        return f"{what} is damaged, in {home.name}/{file}: {cause}"
    _tidy(home, entry.id)
    return entry


def _parts(entry: Entry) -> list[tuple[str, Array]]:
    if not is_sparse(entry.values):
        return [("values", entry.values)]
    rows = entry.values.tocsr()
    return [
        ("shape", np.array(rows.shape)),
        ("indptr", rows.indptr),
        ("indices", rows.indices),
        ("data", rows.data),
    ]


def _entry(home: Path, manifest: dict[str, Any]) -> Entry:
    parts = {
        part: np.asarray(np.load(home / _file(manifest["id"], part), mmap_mode="r"))
        for part in manifest["sha256"]
    }
    values = _sparse(parts) if "indptr" in parts else parts["values"]
    if values.ndim != 2 or 0 in values.shape or values.dtype.name not in dtypes.NAMES:
        raise ValueError("it is not a matrix of numbers")
    return Entry(manifest["id"], manifest["name"], Code(**manifest["code"]), values)


def _sparse(parts: dict[str, Array]) -> Any:
    from scipy.sparse import csr_array

    rows, columns = parts["shape"].tolist()
    if cause := sparse.fault(parts["indptr"], parts["indices"], (rows, columns), len(parts["data"])):
        raise ValueError(cause)
    return csr_array((parts["data"], parts["indices"], parts["indptr"]), (rows, columns))


def _file(stored_id: str, part: str) -> str:
    return f"{stored_id}.{part}.npy"


def _save(path: Path, array: Array) -> str:
    """Not `numpy.save`, which hides the reason when a write fails."""
    with path.open("wb") as file:
        header = np.lib.format.header_data_from_array_1_0(array)
        np.lib.format.write_array_header_1_0(file, header)
        file.write(np.ascontiguousarray(array.T if header["fortran_order"] else array).data)
        file.flush()
        os.fsync(file.fileno())
    return _digest(path)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _tidy(home: Path, stored_id: str) -> None:
    """Remove the files of the matrix that was replaced, or of one that was about to replace this."""
    for path in home.glob("*.npy"):
        if (found := _ID.match(path.name)) and found[0] != stored_id:
            with contextlib.suppress(OSError):
                path.unlink()


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
