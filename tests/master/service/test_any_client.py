"""Clients that hold no code of ours: a stock command-line tool, and generated stubs."""

import json
import os
import re
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path

ROOT = Path(__file__).parents[3]
BUF = str(Path(sys.executable).with_name("buf"))


def documented_call():
    """The words of the first `buf curl` command in the manual."""
    text = (ROOT / "docs/grpc.md").read_text().replace("\\\n", " ")
    return shlex.split(re.search(r"buf (curl .*/rkrp\.v1\.MasterService/Multiply)", text)[1])


def buf(cluster, words, directory):
    """Run in an empty directory, where only reflection can supply the schema."""
    words = [word.replace("127.0.0.1:50051", cluster.address) for word in words]
    assert cluster.address in words[-1]
    token = ["-H", f"authorization: Bearer {cluster.token}", "--reflect-header", "*"]
    return subprocess.run([BUF, *words, *token], cwd=directory, capture_output=True, text=True)


def messages(output):
    return [json.loads(text) for text in re.findall(r"^\{$.*?^\}$", output, re.MULTILINE | re.DOTALL)]


def test_the_documented_buf_curl_call_multiplies(cluster, tmp_path):
    done = buf(cluster, documented_call(), tmp_path)
    assert done.returncode == 0, done.stderr
    first, last = messages(done.stdout)
    assert first == {"product": {"rows": 2, "cols": 1, "dtype": "DTYPE_FLOAT64", "values": [17, 39]}}
    assert "FATE_WON" in [task["fate"] for task in last["report"]["tasks"]]


def test_a_stock_client_is_told_what_is_wrong_with_its_job(cluster, tmp_path):
    words = [word.replace("[5, 6]", "[5]") for word in documented_call()]
    done = buf(cluster, words, tmp_path)
    assert done.returncode
    assert messages(done.stderr) == [
        {"code": "invalid_argument", "message": "b is 2 × 1, but has 1 values and not 2"}
    ]


def test_the_example_streams_large_matrices_with_generated_stubs_alone(cluster, tmp_path):
    protos = sorted(ROOT.glob("proto/rkrp_proto/v1/*.proto"))
    outputs = [f"--python_out={tmp_path}", f"--grpc_python_out={tmp_path}"]
    subprocess.run(
        [sys.executable, "-m", "grpc_tools.protoc", f"-I{ROOT}/proto", *outputs, *protos], check=True
    )

    # With -S, the .pth file that makes this checkout importable is not read.
    path = os.pathsep.join([str(tmp_path), sysconfig.get_path("platlib")])
    environment = os.environ | {"PYTHONPATH": path, "RKRP_TOKEN": cluster.token}

    def python(*arguments):
        command = [sys.executable, "-S", *arguments]
        return subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)

    assert "ModuleNotFoundError" in python("-c", "import rkrp_proto.framing").stderr
    done = python(ROOT / "examples/raw_grpc_client.py", cluster.address)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("sent 48 MiB, received 16 MiB\n")
