"""rkrp.ray. Ray reports its use and probes for cloud services, so it is given no network but loopback."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from bench import isolation


@pytest.mark.skipif(not isolation.prefix(), reason="this machine allows no network namespace")
def test_on_a_real_local_ray():
    pytest.importorskip("ray")
    command = [
        *isolation.prefix(),
        sys.executable,
        "-m",
        "pytest",
        "-q",
        Path(__file__).with_name("on_ray.py"),
    ]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:  # a socket's path must be short
        environment = os.environ | {"RAY_USAGE_STATS_ENABLED": "0", "RAY_TMPDIR": scratch}
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert not done.returncode, done.stdout[-6000:]


def test_without_the_extra_the_error_names_it():
    script = "import sys; sys.modules['ray'] = sys.modules['grpc'] = None; import rkrp; rkrp.ray"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stderr.splitlines()[-1] == 'ImportError: rkrp.ray needs Ray: pip install "rkrp[ray]"'
