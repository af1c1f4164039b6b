"""Sparse and batched products, beside SciPy and NumPy on the same machine."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import rkrp
from bench import hardware, page
from bench.host import GAP_SECONDS
from bench.page import Section, Target
from bench.rounds import interleaved
from bench.settings import WORKERS, Settings


class _Job(NamedTuple):
    title: str
    a: Any
    b: Any
    bound: float


def run(settings: Settings) -> Section:
    rows, targets, rounds = [], [], settings.rounds_or(7)
    with rkrp.LocalCluster(workers=WORKERS) as cluster, rkrp.Client(cluster.address) as client:
        client.wait_for_workers(WORKERS)
        for job in _jobs(16 if settings.quick else 1):
            alone, ours = _seconds(client, job, rounds)
            ratios = [a / b for a, b in zip(ours, alone, strict=True)]
            rows.append((job.title, page.spread(alone), page.spread(ratios)))
            targets.append(Target(f"{job.title}: time of rkrp over `a @ b`", ratios, job.bound))
    table = page.table((f"{rounds} rounds", "`a @ b`, seconds", "rkrp, over that"), rows)
    return Section(table, targets, hardware.describe(["scipy"]))


def _jobs(smaller: int) -> Iterator[_Job]:
    rng = np.random.default_rng(0)
    side, nonzeros, count, large = (
        200_000 // smaller,
        8_000_000 // smaller,
        10_000 // smaller,
        2048 // smaller,
    )
    a = scipy.sparse.csr_array(
        (rng.standard_normal(nonzeros), rng.integers(0, side, (2, nonzeros))), (side, side)
    )
    yield _Job(
        f"{side:,}² with {nonzeros:,} nonzeros, times 256 columns", a, rng.standard_normal((side, 256)), 1.5
    )
    yield _Job(f"{count:,} products of 32²", *rng.standard_normal((2, count, 32, 32)), 5)
    yield _Job(f"8 products of {large}²", *rng.standard_normal((2, 8, large, large)), 1.25)


def _seconds(client: rkrp.Client, job: _Job, rounds: int) -> list[list[float]]:
    expected = job.a @ job.b
    seconds = {multiply: list[float]() for multiply in (lambda a, b: a @ b, client.matmul)}
    for _, multiply in interleaved(list(seconds), 1 + rounds):
        time.sleep(GAP_SECONDS)
        start = time.perf_counter()
        product = multiply(job.a, job.b)
        seconds[multiply].append(time.perf_counter() - start)
        if not np.allclose(product, expected, rtol=0, atol=1e-8):
            raise ArithmeticError(f"{job.title} gave a wrong product")
        del product
    return [times[1:] for times in seconds.values()]  # the first is a warm-up
