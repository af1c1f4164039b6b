"""A job that is larger than the master's memory, from one mapped file into another."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
from numpy.lib.format import open_memmap

import rkrp
from bench import cases, hardware, usage
from bench.page import Section, Target
from bench.settings import WORKERS, Settings

_INNER, _COLUMNS = 4096, 256
_SAMPLING_SECONDS = 0.01
_MIB = 2**20


def run(settings: Settings) -> Section:
    rows, budget = (4096, "64MiB") if settings.quick else (72_000, "512MiB")
    rng = np.random.default_rng(0)
    with (
        tempfile.TemporaryDirectory() as folder,
        rkrp.LocalCluster(workers=WORKERS, master_options=["--memory", budget]) as cluster,
        rkrp.Client(cluster.address) as client,
        ThreadPoolExecutor(1) as thread,
    ):
        rng.random(out=open_memmap(Path(folder) / "a.npy", "w+", np.float64, (rows, _INNER)))
        a, b = np.load(Path(folder) / "a.npy", mmap_mode="r"), rng.standard_normal((_INNER, _COLUMNS))
        out = open_memmap(Path(folder) / "c.npy", "w+", np.float64, (rows, _COLUMNS))
        client.wait_for_workers(WORKERS)

        heap, cpu_before, start = 0, usage.cpu_seconds(usage.family()), time.perf_counter()
        job = thread.submit(client.multiply, a, b, out=out)
        while wait([job], _SAMPLING_SECONDS).not_done:
            heap = max(heap, usage.memory_bytes(cluster.master.pid, "RssAnon"))
        seconds, cpu_seconds = time.perf_counter() - start, usage.cpu_seconds(usage.family()) - cpu_before
        plan = job.result().report.plan
        out.flush()
        cases.check(a, b, np.load(Path(folder) / "c.npy", mmap_mode="r"))

    targets = [
        Target("the mapped operand", [a.nbytes / _MIB], 2048, " MiB", at_least=True),
        Target("the master's peak heap", [heap / _MIB], 1024, " MiB"),
    ]
    text = (
        f"One job with a mapped operand of {a.nbytes / _MIB:,.0f} MiB, on a master with `--memory {budget}`, "
        f"took its heap to {heap / _MIB:,.0f} MiB."
    )
    return Section(
        text, targets, details=[hardware.describe(), f"{plan}: {seconds:.1f} s, {cpu_seconds:.1f} CPU s."]
    )
