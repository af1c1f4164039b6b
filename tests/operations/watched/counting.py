"""Counting the matrices in this process, and those that only the garbage collector would free."""

import gc
import json
import os
import signal
import sys

_BULK_BYTES = 1 << 15


def matrix_bytes():
    """The size of every array and large byte string that some object refers to."""
    ndarray = sys.modules["numpy"].ndarray
    sizes, seen = {}, set()
    pending = gc.get_referents(*gc.get_objects())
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
    return sum(sizes.values())


def count():
    """Meaningful only while automatic collection is off."""
    before = matrix_bytes()
    gc.collect()
    after = matrix_bytes()
    return {"matrix_bytes": after, "cycle_bytes": before - after, "objects": len(gc.get_objects())}


def answer_signals(directory):
    """Turn automatic collection off, and write a count to a file on each SIGUSR1."""

    def answer(*_):
        draft = directory / f"{os.getpid()}.draft"
        draft.write_text(json.dumps(count()))
        draft.replace(draft.with_suffix(""))

    gc.disable()
    signal.signal(signal.SIGUSR1, answer)
