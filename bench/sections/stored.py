"""A stored matrix times a vector, against NumPy, and with a worker frozen."""

import time
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

import rkrp
from bench import hardware, page, usage
from bench.cases import Matrix
from bench.host import GAP_SECONDS
from bench.page import Target
from bench.rounds import interleaved
from bench.settings import WORKERS, Settings

_NUMPY, _CALM, _FROZEN = "NumPy", "rkrp", "rkrp, one worker frozen"
_PRODUCTS_A_TURN = 20


def run(settings: Settings) -> str:
    side, rounds = settings.side_or(8192, quick=512), settings.rounds_or(WORKERS)
    rng = np.random.default_rng(0)
    a, vectors = rng.standard_normal((side, side)), rng.standard_normal((_PRODUCTS_A_TURN, side))
    expected = vectors @ a.T
    allowed = 1e-12 * np.outer(np.linalg.norm(vectors, axis=1), np.linalg.norm(a, axis=1))
    seconds: dict[str, list[list[float]]] = {name: [] for name in (_NUMPY, _CALM, _FROZEN)}
    cpu_seconds = dict.fromkeys(seconds, 0.0)
    with rkrp.LocalCluster(workers=WORKERS) as cluster, rkrp.Client(cluster.address) as client:
        client.wait_for_workers(WORKERS)
        stored = client.store(a)
        everyone = usage.family()

        def multiply(name: str) -> Callable[[Matrix], Matrix]:
            return a.__matmul__ if name == _NUMPY else lambda x: client.matmul(stored, x)

        for name in (_NUMPY, _CALM):
            _timed(multiply(name), vectors)
        for number, name in interleaved(list(seconds), rounds):
            client.wait_for_workers(WORKERS)
            with ExitStack() as stack:
                time.sleep(GAP_SECONDS)
                if name == _FROZEN:
                    victim = cluster.workers[number % WORKERS]
                    victim.freeze()
                    stack.callback(victim.thaw)
                before = usage.cpu_seconds(everyone)
                times, products = _timed(multiply(name), vectors)
                cpu_seconds[name] += usage.cpu_seconds(everyone) - before
            seconds[name].append(times)
            if not np.all(np.abs(products - expected) <= allowed):
                raise ArithmeticError(f"{name} gave a wrong product")

    ms = {name: 1e3 * np.array(times) for name, times in seconds.items()}
    p95 = {name: float(np.percentile(times, 95)) for name, times in ms.items()}
    over_numpy = (np.median(ms[_CALM], axis=1) / np.median(ms[_NUMPY], axis=1)).tolist()
    targets = [
        Target("median time of rkrp over NumPy", over_numpy, 1.5),
        Target("p95 with a worker frozen over the calm p95", [p95[_FROZEN] / p95[_CALM]], 1.2),
    ]
    rows = [
        (
            name,
            page.spread(times.ravel().tolist()),
            page.number(p95[name]),
            page.number(1e3 * cpu_seconds[name] / times.size),
            f"{rounds} × {_PRODUCTS_A_TURN}",
        )
        for name, times in ms.items()
    ]
    header = (f"{side}² times a vector", "ms", "p95 ms", "CPU ms", "rounds × products")
    return "\n\n".join([hardware.describe(), page.targets(targets), page.table(header, rows)])


def _timed(multiply: Callable[[Matrix], Matrix], vectors: Matrix) -> tuple[list[float], Matrix]:
    """Back to back, as an iterative solver asks for them."""
    seconds, products = [], []
    for x in vectors:
        start = time.perf_counter()
        products.append(multiply(x))
        seconds.append(time.perf_counter() - start)
    return seconds, np.array(products)
