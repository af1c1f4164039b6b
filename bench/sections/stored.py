"""A stored matrix times a vector, either way round and with a worker frozen, and a solver on slow links."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np

import rkrp
from bench import hardware, network, page, usage
from bench.cases import Matrix
from bench.host import GAP_SECONDS, all_started
from bench.page import Section, Target
from bench.rounds import interleaved
from bench.settings import WORKERS, Settings
from bench.systems import on_hosts_entries

_NUMPY, _CALM, _TURNED, _FROZEN = "NumPy", "stored @ x", "stored.T @ y", ", one worker frozen"
_PRODUCTS_A_TURN = 20
_HOSTS = 9


def run(settings: Settings) -> Section:
    side, rounds = settings.side_or(8192, quick=512), settings.rounds_or(WORKERS)
    ms, cpu_ms = _products(side, rounds)
    p95 = {name: float(np.percentile(times, 95)) for name, times in ms.items()}

    def over(above: str, below: str) -> list[float]:
        return list(np.median(ms[above], axis=1) / np.median(ms[below], axis=1))

    targets = [
        Target(f"median time of {_CALM} over NumPy", over(_CALM, _NUMPY), 1.5),
        Target(f"median time of {_TURNED} over {_CALM}", over(_TURNED, _CALM), 1.2),
        *(
            Target(f"p95 of {n}{_FROZEN}, over calm", [p95[n + _FROZEN] / p95[n]], 1.1)
            for n in (_CALM, _TURNED)
        ),
    ]
    rows = [
        (name, page.number(float(np.median(times))), page.number(p95[name]), page.number(cpu_ms[name]))
        for name, times in ms.items()
    ]
    title = f"{side}² times a vector, {rounds} × {_PRODUCTS_A_TURN} times"
    tables = [page.table((title, "median ms", "p95 ms", "CPU ms"), rows)]
    if obstacle := network.obstacle():
        tables.append(f"The solver was not measured, since {obstacle}.")
    else:
        ours, dask = _solves(side, settings.rounds_or(5))
        ratios = [a / b for a, b in zip(ours, dask, strict=True)]
        targets.append(Target(f"lsqr on {_HOSTS} hosts: time of rkrp over a persisted dask.array", ratios, 1))
        tables.append(
            f"Ten iterations of `lsqr` on {_HOSTS} hosts take {page.spread(ours)} s, and on a persisted "
            f"dask.array {page.spread(dask)} s."
        )
    return Section(page.paragraphs(*tables), targets, hardware.describe(["distributed"]))


def _products(side: int, rounds: int) -> tuple[dict[str, Matrix], dict[str, float]]:
    rng = np.random.default_rng(0)
    a, vectors = rng.standard_normal((side, side)), rng.standard_normal((_PRODUCTS_A_TURN, side))
    names = (_NUMPY, _CALM, _CALM + _FROZEN, _TURNED, _TURNED + _FROZEN)
    seconds: dict[str, list[list[float]]] = {name: [] for name in names}
    cpu_ms = dict.fromkeys(names, 0.0)
    expected = {
        turned: (vectors @ plain.T, 1e-12 * np.outer(*(np.linalg.norm(x, axis=1) for x in (vectors, plain))))
        for turned, plain in ((False, a), (True, a.T))
    }
    with rkrp.LocalCluster(workers=WORKERS) as cluster, rkrp.Client(cluster.address) as client:
        client.wait_for_workers(WORKERS)
        stored, everyone = client.store(a), usage.family()
        ways = {_NUMPY: a.__matmul__, _CALM: stored.matvec, _TURNED: partial(client.matmul, stored.T)}
        for multiply in ways.values():
            _timed(multiply, vectors)
        for number, name in interleaved(names, rounds):
            client.wait_for_workers(WORKERS)
            with ExitStack() as stack:
                time.sleep(GAP_SECONDS)
                if name.endswith(_FROZEN):
                    (victim := cluster.workers[number % WORKERS]).freeze()
                    stack.callback(victim.thaw)
                before = usage.cpu_seconds(everyone)
                times, products = _timed(ways[name.removesuffix(_FROZEN)], vectors)
                cpu_ms[name] += 1e3 * (usage.cpu_seconds(everyone) - before) / (rounds * len(times))
            seconds[name].append(times)
            right, allowed = expected[name.startswith(_TURNED)]
            if not np.all(np.abs(products - right) <= allowed):
                raise ArithmeticError(f"{name} gave a wrong product")
    return {name: 1e3 * np.array(times) for name, times in seconds.items()}, cpu_ms


def _solves(side: int, rounds: int) -> list[list[float]]:
    entries = on_hosts_entries(_HOSTS)
    with all_started(list(entries), entries, one_thread=True) as hosts:
        seconds = {host: list[float]() for host in hosts}
        for host in hosts:
            with host.turn():
                host.ask("store", side)
                host.ask("solve")
        for _, host in interleaved(hosts, rounds):
            with host.turn():
                seconds[host].append(host.ask("solve"))
    return list(seconds.values())


def _timed(multiply: Callable[[Matrix], Matrix], vectors: Matrix) -> tuple[list[float], Matrix]:
    """Back to back, as an iterative solver asks for them."""
    seconds, products = [], []
    for x in vectors:
        start = time.perf_counter()
        products.append(multiply(x))
        seconds.append(time.perf_counter() - start)
    return seconds, np.array(products)
