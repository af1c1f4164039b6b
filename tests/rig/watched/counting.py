"""Counting the matrices in this process, and those that only the garbage collector would free."""

import ctypes
import gc
import json
import os
import signal
import sys

_BULK_BYTES = 1 << 15
_LIBC = ctypes.CDLL(None)


def matrices(holders):
    """The size, by id, of every array and large byte string that these objects refer to."""
    ndarray = sys.modules["numpy"].ndarray
    sizes, seen = {}, set()
    pending = gc.get_referents(*holders)
    while pending:
        found = pending.pop()
        kind = type(found)
        if kind is ndarray and found.base is not None:
            pending.append(found.base)
        elif kind is ndarray:
            sizes[id(found)] = found.nbytes
        elif (kind is bytes and len(found) >= _BULK_BYTES) or (kind.__name__ == "mmap" and not found.closed):
            sizes[id(found)] = len(found)
        elif kind in (tuple, dict) and not gc.is_tracked(found) and id(found) not in seen:
            seen.add(id(found))
            pending += gc.get_referents(found)
    return sizes


class _MallocInfo(ctypes.Structure):
    _fields_ = (("words", ctypes.c_size_t * 10),)


def heap_bytes():
    """What malloc has handed out and not had back, gRPC's buffers included. Zero without glibc."""
    if not (mallinfo := getattr(_LIBC, "mallinfo2", None)):
        return 0
    mallinfo.restype = _MallocInfo
    words = mallinfo().words
    return words[4] + words[7]  # hblkhd and uordblks


def count():
    """Meaningful only while automatic collection is off."""
    gc.unfreeze()
    gc.set_debug(gc.DEBUG_SAVEALL)
    gc.collect()
    gc.set_debug(0)
    of_garbage = matrices(gc.garbage)
    gc.garbage.clear()
    gc.collect()
    alive = matrices(gc.get_objects())
    # glibc keeps tens of megabytes of freed memory, more or less by chance, which would hide a slow leak.
    if trim := getattr(_LIBC, "malloc_trim", None):
        trim(0)
    return {
        "matrix_bytes": sum(alive.values()),
        "cycle_bytes": sum(size for key, size in of_garbage.items() if key not in alive),
        "heap": heap_bytes(),
        "objects": len(gc.get_objects()),
    }


def answer_signals(directory):
    """Turn automatic collection off, and write a count to a file on each SIGUSR1."""

    def answer(*_):
        draft = directory / f"{os.getpid()}.draft"
        draft.write_text(json.dumps(count()))
        draft.replace(draft.with_suffix(""))

    gc.disable()
    signal.signal(signal.SIGUSR1, answer)
