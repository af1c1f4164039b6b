"""A product that is cut into pieces for several threads."""

import threading
import weakref

import numpy as np
import pytest

from rkrp_worker import accumulator
from rkrp_worker.accumulator import Accumulator, runs
from rkrp_worker.threads import Threads

SHAPES = {
    "in place": (150, 600, 101, 1),
    "one run": (150, 200, 101, 1),
    "a vector": (150, 600, 1, 1),
    "a row": (1, 600, 150, 1),
    "two levels": (95, 17_000, 91, 1),
    "small, in two levels": (20, 17_000, 9, 1),
    "a stack": (12, 600, 7, 5),
}


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("counts", [[2], [6], [7], [3, 1, 4], [1, 1, 64]], ids=str)
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_the_product_is_the_same_however_the_threads_come_and_go(monkeypatch, rng, shape, counts, symmetric):
    monkeypatch.setattr(accumulator, "_PIECE_TERMS", 1)
    rows, inner, columns, layers = shape
    u = rng.integers(-9, 9, (layers * rows, inner)).astype(float)
    v = u if symmetric else np.asfortranarray(rng.integers(-9, 9, (layers * columns, inner)), float)
    result = np.full((len(u), len(v) // layers), np.nan)
    total, teams = Accumulator(result, inner, symmetric=symmetric, layers=layers), list(map(Threads, counts))
    for number, pair in enumerate(zip(runs(u), runs(v), strict=True)):
        total.threads = teams[number % len(teams)]
        total.add(*pair)
    expected = u.reshape(layers, -1, inner) @ v.reshape(layers, -1, inner).mT
    np.testing.assert_array_equal(result, expected.reshape(result.shape))


def test_a_large_run_keeps_every_thread_busy(monkeypatch):
    together = threading.Barrier(4, timeout=60)
    monkeypatch.setattr(accumulator, "_add_product", lambda *_, overwrite: together.wait())
    total = Accumulator(np.empty((512, 512)), 256)
    total.threads = Threads(4)
    total.add(np.empty((512, 256)), np.empty((512, 256)))


def test_an_error_in_another_thread_is_raised():
    together, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def compute(_piece):
        together.wait()
        if threading.current_thread() is not caller:
            raise MemoryError

    with pytest.raises(MemoryError):
        Threads(2).run(compute, [0, 1])


def refuse_to_start(_thread):
    raise RuntimeError("can't start new thread")


def test_with_no_thread_to_be_had_a_run_is_computed_and_let_go_of(monkeypatch):
    monkeypatch.setattr(threading.Thread, "start", refuse_to_start)
    threads, total = Threads(2), np.zeros(2)
    threads.run(total.__iadd__, [1, 2])
    assert list(total) == [3, 3]
    held = weakref.ref(total)
    del total
    assert held() is None


def test_a_piece_is_waited_for_though_the_thread_meant_for_it_could_not_start(monkeypatch):
    threads, caller, finished = Threads(3), threading.current_thread(), []
    free, taken, returned = threading.Event(), threading.Event(), threading.Event()
    threads._pool.submit(free.wait, 60)  # a helper that has yet to get back from an earlier run
    monkeypatch.setattr(threading.Thread, "start", refuse_to_start)

    def compute(piece):
        if threading.current_thread() is caller:
            free.set()
            taken.wait(60)
        else:
            taken.set()
            returned.wait(0.5)  # only a run that returns too early ends this
        finished.append(piece)

    threads.run(compute, [0, 1])
    on_return = sorted(finished)
    returned.set()
    assert on_return == [0, 1]
