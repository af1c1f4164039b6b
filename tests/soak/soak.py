"""Many clients and mixed jobs, while workers are killed, frozen and restarted. `make soak` runs it.

The jobs come in rounds. After each, the workers are healed and every process is measured at rest. The first
worker is frozen like the others but never killed, so that it has time to grow if it can.
"""

import argparse
import gc
import os
import random
import statistics
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import numpy as np
import scipy.sparse

import rkrp
from tests.rig import wire
from tests.rig.census import WatchedCluster, resources
from tests.rig.clusters import wait_until
from tests.rig.promise import worst_error
from tests.rig.watched import counting

WORKERS = 6
MOST_HARMED = 3
DTYPES = ["float64", "float64", "float32", "complex128", "complex64", "int64", "int16", "bool"]
SLACK = {"rss": 24 << 20, "heap": 16 << 20, "threads": 6, "fds": 4, "objects": 2000, "matrix_bytes": 1 << 18}
"""What a process may gain between the early rounds and the late ones. gRPC's thread pool comes and goes."""
MOST_CYCLE_BYTES = 1 << 18
CLIENT_BYTES = 2 << 20
"""More slack for each client. Their threads' arenas make resident memory wander while the heap is flat."""


def operand(rng, shape, dtype):
    if dtype == "bool":
        values = rng.random(shape) < 0.1
    elif dtype.startswith("int"):
        values = rng.integers(-(most := min(np.iinfo(dtype).max, 2**24)), most, shape)
    else:
        values = rng.standard_normal(shape) * 10.0 ** rng.integers(-3, 4, (shape[0], 1))
        values = values + 1j * rng.standard_normal(shape) if dtype.startswith("complex") else values
    return np.asarray(values, dtype, order=rng.choice(["C", "F"]))


def shape(rng):
    small = [int(side) for side in rng.integers(1, 90, 3)]
    others = [(small[0], small[1], 1), (5, 6000, 4), (700, 200, 3), (300, 3, 300), (small[0], 0, small[2])]
    return small if rng.random() < 0.7 else others[rng.integers(len(others))]


def code(rng):
    if rng.random() < 0.5:
        return None
    scheme = str(rng.choice(["systematic", "nonsystematic", "orthopoly", "polynomial", "replicated"]))
    return rkrp.Code(scheme, int(rng.integers(1, 3)), int(rng.integers(1, 3)), int(rng.integers(3)))


def is_right(product, a, b):
    if a.dtype.kind in "bi":
        wide = bool if a.dtype == bool else np.int64
        return np.array_equal(product, a.astype(wide) @ b.astype(wide))
    return worst_error(product, a, b) <= (1e-12 if np.finfo(a.dtype).bits == 64 else 1e-4)


def plain(client, rng, a, b, **options):
    return client.multiply(a, b, code=code(rng), **options)


def batched(client, rng, a, b, **options):
    product, report = client.multiply(np.stack([a[::-1], a]), np.stack([b, b]), code=code(rng), **options)
    return product[1], report


def stored(client, rng, a, b, **options):
    with client.store(a, code=rkrp.Code(m=int(rng.integers(1, 3)))) as held:
        return client.multiply(held, b, **options)


def named_and_turned(client, rng, a, b, **options):
    held = client.store(b.T, name=str(rng.random()))
    try:
        return client.multiply(a, client.stored(held.name).T, **options)
    finally:
        held.delete()


def kept(client, rng, a, b, **options):
    held, report = client.multiply(a, b, keep=True, **options)
    with held:
        return held.fetch(), report


KINDS = [plain] * 10 + [batched, batched, stored, stored, named_and_turned, kept]


def run_job(client, seed, number):
    """Return what is to be tallied. The seed and the number settle everything about the job."""
    rng = np.random.default_rng([seed, number])
    (rows, inner, columns), dtype, kind = shape(rng), rng.choice(DTYPES), rng.choice(KINDS)
    kind = kind if inner else plain  # an empty matrix cannot be stored
    a = sent = operand(rng, (rows, inner), dtype)
    if kind is not batched and rng.random() < 0.2:
        sent = scipy.sparse.csr_array(a := a * (rng.random(a.shape) < 0.1))
    b = a.T if rng.random() < 0.1 and rows < 100 else operand(rng, (inner, columns), dtype)
    progress = (lambda _progress: None) if rng.random() < 0.2 else None
    try:
        product, report = kind(client, rng, sent, b, progress=progress)
    except rkrp.Error as error:
        print(f"job {number} was lost: {error!r}")
        return Counter(lost=1)
    if not is_right(product, a, b):
        print(f"job {number} is wrong: {report}")
        return Counter(wrong=1)
    return Counter(
        right=1,
        recovered_blocks=report.recovered_blocks,
        refills=sum(task.refill for task in report.tasks),
        failed_tasks=sum(task.fate == "failed" for task in report.tasks),
    )


@contextmanager
def harming(cluster, draw, tally):
    """Harm and heal workers in the background, and leave them all well."""
    over = threading.Event()
    harmed = []

    def heal(worker):
        if worker.running:
            worker.thaw()
        else:
            worker.restart()

    def harm():
        while not over.wait(draw.uniform(0.05, 0.4)):
            if len(harmed) == MOST_HARMED or (harmed and draw.random() < 0.4):
                heal(harmed.pop(draw.randrange(len(harmed))))
                continue
            harmed.append(worker := draw.choice([w for w in cluster.workers if w not in harmed]))
            if worker is not cluster.workers[0] and draw.random() < 0.5:
                worker.kill()
                tally["kills"] += 1
            else:
                worker.freeze()
                tally["freezes"] += 1
        for worker in harmed:
            heal(worker)

    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(harm)
        try:
            yield
        finally:
            over.set()
            done.result()


def measure(cluster, clients):
    clients[0].wait_for_workers(WORKERS)
    wait_until(lambda: not ((status := clients[0].status()).jobs_running or status.stored))
    wait_until(lambda: not cluster.metrics()["rkrp_shared_bytes"])
    for client in clients:  # it learns with its next job which regions the master has emptied
        client.matmul([1], [1])
    counts = {process.name: cluster.count(process) for process in (cluster.master, cluster.workers[0])}
    return counts | {"clients": counting.count() | resources(os.getpid())}


def describe(measurement):
    name, count = measurement
    others = (f"{count[measured]} {measured}" for measured in ("threads", "fds", "objects"))
    return ", ".join([f"{name} {count['rss'] / 2**20:.0f} MiB (heap {count['heap'] / 2**20:.1f})", *others])


def growth(name, counts, clients=0):
    """Compare the late rounds with the early ones, after one to warm up."""
    if (held := max(count["cycle_bytes"] for count in counts)) > MOST_CYCLE_BYTES:
        yield f"{name}: reference cycles held {held:,} bytes of matrices"
    settled = counts[1:]
    some = max(len(settled) // 3, 1)
    for measured, slack in SLACK.items():
        early, late = (
            statistics.median(c[measured] for c in part) for part in (settled[:some], settled[-some:])
        )
        if late > early + slack + (clients * CLIENT_BYTES if measured == "rss" else 0):
            yield f"{name}: {measured} grew from {early:,} to {late:,}"


def soak(jobs, clients, rounds, seed):
    """Return the faults found."""
    gc.disable()
    started, tally, harms, history = time.monotonic(), Counter(), Counter(), []
    with WatchedCluster(WORKERS, master="--max-jobs 12") as cluster, ExitStack() as stack:
        connections = [stack.enter_context(rkrp.Client(cluster.address)) for _ in range(clients)]
        pool = stack.enter_context(ThreadPoolExecutor(clients))

        # A worker loads SciPy for its first large or sparse task, which would look like growth.
        with wire.Peer(cluster.workers[0].address, cluster.token) as worker:
            worker.call(
                "Compute", wire.task(600, 300, 600), *wire.chunks(2 * 600 * 300 * 8)
            ).finish().status()
        connections[0].matmul(scipy.sparse.eye_array(9), np.eye(9), code=rkrp.Code(m=WORKERS, n=1, parity=0))

        def work(client, numbers):
            return sum((run_job(client, seed, number) for number in numbers), Counter())

        for turn in range(rounds):
            numbers = iter(range(jobs * turn // rounds, jobs * (turn + 1) // rounds))
            with harming(cluster, random.Random(f"{seed} {turn}"), harms):
                tally += sum(pool.map(work, connections, [numbers] * clients), Counter())
            history.append(measure(cluster, connections))
            print(f"round {turn + 1:2}", *map(describe, history[-1].items()), sep=" | ", flush=True)
        faults = [f"a server logged {event}" for event in cluster.events(level="error")]
    figures = ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in (tally + harms).items())
    print(f"{jobs} jobs in {time.monotonic() - started:.0f} s with seed {seed}: {figures}")
    faults += [f"{tally[name]} jobs were {name}" for name in ("wrong", "lost") if tally[name]]
    for name in history[0]:
        faults += growth(name, [counts[name] for counts in history], clients if name == "clients" else 0)
    return faults


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for option, default in {"jobs": 2000, "clients": 16, "rounds": 10, "seed": 0}.items():
        parser.add_argument(f"--{option}", type=int, default=default)
    options = parser.parse_args()
    if options.rounds < 3:
        parser.error("it takes three rounds to see growth")
    sys.exit("\n".join(soak(**vars(options))) or None)
