"""Multiply from one memory-mapped file into another, through a master that may hold neither.

Usage: python larger_than_memory.py [ROWS]. With 3000000 rows the left operand is 2.4 GB.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from numpy.lib.format import open_memmap

import rkrp

rows = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
rng = np.random.default_rng(0)
weights = rng.standard_normal((100, 20))

with tempfile.TemporaryDirectory() as folder:
    table = open_memmap(Path(folder, "table.npy"), "w+", np.float64, (rows, 100))
    rng.standard_normal(out=table)
    scores = open_memmap(Path(folder, "scores.npy"), "w+", np.float64, (rows, 20))

    with (
        rkrp.LocalCluster(workers=4, master_options=["--memory", "64MiB"]) as cluster,
        rkrp.Client(cluster.address) as client,
    ):
        print(client.multiply(table, weights, out=scores).report)
    np.testing.assert_allclose(scores[::1000], table[::1000] @ weights, atol=1e-10)
