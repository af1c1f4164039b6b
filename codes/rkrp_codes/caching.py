"""A cached property that is safe to compute slowly, in threads.

Before Python 3.12, `functools.cached_property` holds one lock for all instances of a class, so a pass over
one job's operand would block every other job. From 3.12 it holds none, so threads would repeat the pass.
"""

import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

from rkrp_codes.interruption import checkpoint

T = TypeVar("T")

_CHECKPOINT_SECONDS = 0.05
"""How often a thread that waits for another's value looks whether its own work has been cancelled.

A judgement, which trades prompt cancellation against needless waking.
"""


class cached_property(Generic[T]):
    """A property that is computed once for each instance, by the first thread that asks for it.

    Other threads wait for the value. If the computing thread is interrupted, one of them takes over.

    Attributes:
        _locks: A lock for each instance whose value some thread is computing or waiting for.
        _guard: Protects `_locks`, and is never held while computing.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self._name = compute, compute.__name__
        self.__doc__ = compute.__doc__
        self._guard = threading.Lock()
        self._locks: WeakValueDictionary[int, threading.Lock] = WeakValueDictionary()  # by instance's id

    def __get__(self, instance: object, _owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        with self._guard:
            lock = self._locks.setdefault(id(instance), threading.Lock())
        while not lock.acquire(timeout=_CHECKPOINT_SECONDS):
            checkpoint()
        try:
            if self._name not in vars(instance):
                vars(instance)[self._name] = self._compute(instance)
            value: T = vars(instance)[self._name]
            return value
        finally:
            lock.release()
