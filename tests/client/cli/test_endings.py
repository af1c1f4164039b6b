"""However the command ends, it leaves no traceback, temporary file or process."""

import os
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import psutil
import pytest

from rkrp.cli.interrupts import Interrupted, interruptible
from tests.rig.clusters import wait_until


@pytest.fixture(autouse=True)
def operand(own_folder):
    np.save("a.npy", np.ones((20, 20)))


def heed_ctrl_c():
    """A shell starts background jobs, which a test run may be, with it ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_in_mid_job(start, master, client, number, status):
    master.misbehave(master.workers, hold=True)
    Path("c.npy").write_text("earlier")
    process = start("multiply a.npy a.npy -o c.npy", preexec_fn=heed_ctrl_c)
    wait_until(lambda: any(worker.running for worker in client.status().workers))
    assert list(Path().glob(".rkrp-*"))
    process.send_signal(number)
    assert process.communicate() == ("", "rkrp: interrupted\n")
    assert process.returncode == status
    assert Path("c.npy").read_text() == "earlier"
    wait_until(lambda: not client.status().jobs_running)


PROJECT = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
STARTS = {
    "script": "import pkgutil; pkgutil.resolve_name({!r})()".format(PROJECT["scripts"]["rkrp"]),
    "module": "import runpy; runpy.run_module('rkrp', run_name='__main__')",
}


@pytest.mark.parametrize("how", STARTS)
@pytest.mark.parametrize(
    ("arguments", "module"),
    [
        ("--help", "rkrp_codes"),
        ("--help", "click"),
        ("multiply a.npy a.npy", "numpy"),
        ("status", "grpc"),
        ("worker", "grpc"),
    ],
)
def test_ctrl_c_during_an_import(how, arguments, module):
    script = f"""
import signal, sys
class Press:
    def __del__(self):  # An exception here is printed and lost, as in the import system's own callbacks.
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(lambda event, details: event == "import" and details[0] == {module!r} and Press())
{STARTS[how]}
"""
    command = [sys.executable, "-c", script, *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=heed_ctrl_c)
    assert (done.returncode, done.stderr) == (130, "rkrp: interrupted\n")


def test_importing_leaves_signals_alone():
    script = """
import signal
before = [*map(signal.getsignal, signal.valid_signals())]
import rkrp.__main__, rkrp.cli
from rkrp import *
rkrp.cli.main(["--version"], standalone_mode=False)
assert before == [*map(signal.getsignal, signal.valid_signals())]
"""
    assert subprocess.run([sys.executable, "-c", script], preexec_fn=heed_ctrl_c).returncode == 0


def test_a_signal_while_a_local_cluster_starts(start):
    process = start("multiply a.npy a.npy -o c.npy --workers 2")
    children = wait_until(psutil.Process(process.pid).children)
    process.terminate()
    assert process.communicate() == ("", "rkrp: interrupted\n")
    wait_until(lambda: not any(map(alive, children)))
    assert not Path("c.npy").exists()


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_second_signal_does_not_stop_the_cleanup():
    cleaned = False
    with pytest.raises(Interrupted), interruptible():
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            signal.raise_signal(signal.SIGTERM)
            cleaned = True
    assert cleaned


@pytest.mark.parametrize(
    "arguments", ["multiply a.npy a.npy", "multiply a.npy a.npy -o /dev/stdout", "status"]
)
def test_a_closed_pipe(start, master, arguments):
    reader, writer = os.pipe()
    os.close(reader)
    process = start(arguments, stdout=writer)
    os.close(writer)
    assert process.communicate() == (None, "")
    assert process.returncode == 141


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_standard_output_on_a_full_disk(start, master):
    with Path("/dev/full").open("w") as full:
        process = start("multiply a.npy a.npy", stdout=full)
    assert process.communicate()[1] == "rkrp: standard output cannot be written: No space left on device\n"
    assert process.returncode == 2
