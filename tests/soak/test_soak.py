import gc
import subprocess
import sys

import numpy as np

from tests.rig.watched import counting
from tests.soak.soak import SLACK, growth


def test_a_short_soak(pytestconfig):
    command = [sys.executable, "-m", "tests.soak.soak", "--jobs", "240", "--rounds", "3"]
    run = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert "240 right" in run.stdout


def test_the_soak_notices_growth_and_cycles():
    flat = dict.fromkeys([*SLACK, "cycle_bytes"], 0)
    assert not list(growth("master", [flat] * 4))
    assert "fds grew" in next(growth("master", [flat | {"fds": 5 * turn} for turn in range(4)]))
    assert "cycles" in next(growth("master", [flat | {"cycle_bytes": 1 << 20}, flat, flat]))


def test_the_count_finds_a_matrix_in_a_cycle():
    gc.collect()
    gc.disable()
    try:
        cycle = [np.zeros(1 << 20, np.uint8)[1:]]
        cycle.append(cycle)
        assert counting.count()["cycle_bytes"] < 1 << 20
        del cycle
        assert counting.count()["cycle_bytes"] >= 1 << 20
    finally:
        gc.enable()
