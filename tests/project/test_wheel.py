"""The wheel, installed with no extras outside the checkout, as a user gets it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tests.rig.promise import assert_product

CHECKOUT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Runs a program of the fresh environment, in its folder."""
    folder = tmp_path_factory.mktemp("wheel")
    environment = {
        k: v for k, v in os.environ.items() if not k.startswith(("RKRP_", "PYTHON", "VIRTUAL_ENV"))
    }

    def run(*command):
        result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result

    uv = (sys.executable, "-m", "uv")
    run(*uv, "build", "--wheel", "--python", sys.executable, "--out-dir", "dist", CHECKOUT)
    run(*uv, "venv", "--python", sys.executable, "env")
    [wheel] = folder.glob("dist/*.whl")
    locked = CHECKOUT / "requirements/base.txt"
    run(*uv, "pip", "install", "--python", "env/bin/python", "--constraint", locked, wheel)
    yield lambda program, *arguments: run(folder / "env/bin" / program, *arguments)
    shutil.rmtree(folder)


def test_a_public_matrix_agrees_with_numpy(installed, data_dir, tmp_path):
    west = data_dir / "matrices/west0479.mtx"
    installed("rkrp", "multiply", west, west, "--transpose-a", "-o", tmp_path / "c.npy")
    matrix = scipy.io.mmread(west, spmatrix=False).toarray()
    assert_product(np.load(tmp_path / "c.npy"), matrix.T, matrix)


def test_the_demo_and_its_picture_need_no_extra(installed, tmp_path):
    probe = "import importlib.util, rkrp; print(importlib.util.find_spec('matplotlib'), rkrp.__file__)"
    matplotlib, source = installed("python", "-c", probe).stdout.split(maxsplit=1)
    assert matplotlib == "None" and "site-packages" in source
    result = installed("rkrp", "demo", "--size", "200", "--timeline", tmp_path / "race.svg")
    assert "matches NumPy's" in result.stdout
    assert result.stderr == ""
    assert "decoding begins" in (tmp_path / "race.svg").read_text()


def test_the_dashboard_needs_no_extra_and_has_all_its_files(installed):
    files = sorted(path.name for path in (CHECKOUT / "master/rkrp_master/service/dashboard/static").iterdir())
    script = """
import sys, urllib.request, rkrp
with rkrp.LocalCluster(1, dashboard=True) as cluster:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for name in sys.argv[1:]:
        print(direct.open(cluster.dashboard_url.partition("#")[0] + name.removesuffix("index.html")).status)
"""
    assert installed("python", "-c", script, *files).stdout.split() == ["200"] * len(files)
