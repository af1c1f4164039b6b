"""Shared memory under builds of Python that lack parts of its interface, and on systems that forbid it."""

import ctypes
import json
import os
import site
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from rkrp_runtime.sharing import memfd

CONDA_PYTHON = Path(__file__).parents[2] / ".venv-conda/bin/python"

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="shared memory needs Linux")

JOBS = """
import json, logging, sys
import numpy as np
import rkrp

logging.basicConfig()
a = np.arange(200.0 * 200).reshape(200, 200)
with rkrp.LocalCluster(1, log=sys.argv[1]) as cluster, rkrp.Client(cluster.address) as client:
    for _ in range(2):
        product, report = client.multiply(a, a + 1)
        np.testing.assert_allclose(product, a @ (a + 1), rtol=1e-9)
print(json.dumps([report.shared_bytes_with_client > 0, report.shared_bytes_with_workers > 0]))
"""

WITHOUT_SEALS = """
import fcntl
for name in [name for name in dir(fcntl) if "SEAL" in name]:
    delattr(fcntl, name)
"""

FORBIDDEN = """
import os
def refuse(*_):
    raise PermissionError(1, "Operation not permitted")
os.memfd_create = refuse
"""


def run_jobs(python, startup, folder):
    """Return whether the client and the worker shared memory, and what the three processes logged."""
    (folder / "sitecustomize.py").write_text(startup)
    done = subprocess.run(
        [python, "-c", JOBS, folder / "log"],
        env=os.environ | {"PYTHONPATH": str(folder)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert not done.returncode, done.stderr
    logs = [path.read_text() for path in [folder / "log", *folder.glob("log/*")] if path.is_file()]
    return json.loads(done.stdout), "".join([done.stderr, *logs])


@pytest.mark.skipif(not CONDA_PYTHON.exists(), reason="make conda installs it")
def test_conda_forges_python_shares_memory(tmp_path):
    borrowing = f"import site; site.addsitedir({site.getsitepackages()[0]!r})"
    shared, logged = run_jobs(CONDA_PYTHON, borrowing, tmp_path)
    assert (shared, logged.count("no shared memory")) == ([True, True], 0)


def test_a_python_with_no_constants_for_seals_shares_memory(tmp_path):
    shared, logged = run_jobs(sys.executable, WITHOUT_SEALS, tmp_path)
    assert (shared, logged.count("no shared memory")) == ([True, True], 0)


def test_where_it_is_forbidden_each_process_says_so_once_and_jobs_go_on(tmp_path):
    shared, logged = run_jobs(sys.executable, FORBIDDEN, tmp_path)
    assert (shared, logged.count("no shared memory")) == ([False, False], 3)


@pytest.mark.parametrize("function", ["memfd_create", "syscall"])
def test_the_c_library_stands_in_for_python(monkeypatch, function):
    library = SimpleNamespace(**{function: getattr(ctypes.CDLL(None, use_errno=True), function)})
    monkeypatch.delattr(os, "memfd_create", raising=False)
    monkeypatch.setattr(ctypes, "CDLL", lambda *_, **__: library)
    with os.fdopen(memfd.create("test"), "r+b") as file:
        file.truncate(10)
        assert not (memfd.cannot_shrink(file.fileno()) or os.get_inheritable(file.fileno()))
        memfd.seal_size(file.fileno())
        assert memfd.cannot_shrink(file.fileno())
        with pytest.raises(PermissionError):
            file.truncate(5)
    with pytest.raises(OSError, match="Invalid argument"):
        memfd.create("too long" * 100)
