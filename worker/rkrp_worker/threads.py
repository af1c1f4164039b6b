"""Spreading one product over a worker's cores.

BLAS's own threads wait for each other by spinning, so a host with more of them than cores spends most of its
time waiting. A worker therefore keeps BLAS to one thread, and cuts each result into pieces that ordinary
threads compute independently. Those sleep while they wait, and their number can change from run to run.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise, product
from typing import TypeVar

T = TypeVar("T")

MOST_THREADS = 64
"""The most threads that a worker multiplies on. The OpenBLAS in NumPy's and SciPy's wheels is built for no
more."""


class Threads:
    """A group of `count` threads that compute pieces together: the calling thread, and a pool of helpers.

    The helpers start when they are first needed, and inherit the caller's priority.
    """

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool = self._new_pool()

    def run(self, compute: Callable[[T], None], pieces: Sequence[T]) -> None:
        """Compute every piece, in parallel. When this returns or raises, no thread is still at work."""
        if len(pieces) == 1:
            compute(pieces[0])
            return
        left = deque(pieces)
        errors: list[Exception] = []

        def work() -> None:
            while True:
                try:
                    piece = left.popleft()
                except IndexError:
                    return
                try:
                    compute(piece)
                except Exception as error:
                    errors.append(error)
                    return

        helpers, refused = [], False
        try:
            for _ in range(min(self.count, len(pieces)) - 1):
                helpers.append(self._pool.submit(work))
        except RuntimeError:  # the system allows no more threads, or the worker is exiting
            refused = True
        try:
            work()
        finally:
            # A helper that has not yet been given a core is not waited for, since no piece is left for it.
            wait([helper for helper in helpers if not helper.cancel()])
            if refused:
                # The pool has queued that work all the same, and gave no future to wait for or to cancel.
                self._pool.shutdown(cancel_futures=True)
                self._pool = self._new_pool()
        if errors:
            raise errors[0]

    def _new_pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(max(self.count - 1, 1), "piece")


def bands(size: int, count: int) -> list[slice]:
    """Cut `range(size)` into at most `count` nearly equal slices."""
    return _between(size * number // count for number in range(count + 1))


def rectangles(shape: tuple[int, ...], count: int) -> list[tuple[slice, slice]]:
    """Cut a matrix into at most `count` rectangles, as square as can be, since BLAS repacks both sides."""
    rows, columns = shape
    divisors = (down for down in range(1, count + 1) if not count % down)
    down = min(divisors, key=lambda down: columns * down + rows * (count // down))
    return list(product(bands(rows, down), bands(columns, count // down)))


def triangle_bands(side: int, count: int) -> list[slice]:
    """Cut a lower triangle into at most `count` bands of rows, of nearly equal area."""
    return _between(round(side * math.sqrt(number / count)) for number in range(count + 1))


def _between(edges: Iterable[int]) -> list[slice]:
    """Return the slices between consecutive edges, leaving out the empty ones."""
    return [slice(start, stop) for start, stop in pairwise(edges) if start < stop]
