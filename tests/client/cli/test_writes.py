"""What the command writes arrives whole and unmixed, or the exit status says that it did not."""

import fcntl
import json
import os
import resource
import termios
from pathlib import Path

import numpy as np
import pytest

from tests.rig.clusters import wait_until

pytestmark = pytest.mark.usefixtures("master")

LARGE = "multiply x.npy x.npy --transpose-b -q"
PRODUCT = (",".join("1" * 200) + "\n") * 200


@pytest.fixture(autouse=True)
def operand(own_folder, monkeypatch):
    np.save("x.npy", np.ones((200, 1), int))
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")


def size_limit(size_bytes):
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, size_bytes))


@pytest.mark.parametrize(
    ("arguments", "unbuffered"),
    [
        (f"{LARGE} -o -", "1"),
        (f"{LARGE} -o -", ""),
        (f"{LARGE} -o /dev/null --report -", "1"),
        ("status --json", "1"),
        ("--help", "1"),
    ],
)
def test_standard_output_that_is_cut_short(start, monkeypatch, arguments, unbuffered):
    monkeypatch.setenv("PYTHONUNBUFFERED", unbuffered)
    Path("out").write_bytes(bytes(100_000 - 50))
    with Path("out").open("a") as out:
        process = start(arguments, stdout=out, preexec_fn=size_limit(100_000))
    assert process.communicate()[1] == "rkrp: standard output cannot be written: File too large\n"
    assert process.returncode == 2


@pytest.mark.parametrize("flags", ["-o c.npy", "--report r.json", "--timeline t.svg"])
def test_a_file_that_is_cut_short_is_not_kept(start, flags):
    process = start(f"multiply x.npy x.npy --transpose-a -q {flags}", preexec_fn=size_limit(130))
    assert process.communicate()[1].endswith("cannot be written: File too large\n")
    assert (process.returncode, os.listdir()) == (2, ["x.npy"])  # noqa: PTH208


def test_a_closed_standard_output(start):
    process = start(LARGE, preexec_fn=lambda: os.close(1))
    assert "standard output cannot be written" in process.communicate()[1]
    assert process.returncode == 2


@pytest.mark.skipif(not hasattr(fcntl, "F_SETPIPE_SZ"), reason="needs Linux's pipes")
@pytest.mark.parametrize("output", ["-", "/dev/stdout"])
def test_a_full_non_blocking_pipe_is_waited_for(start, output):
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    capacity = fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, 4096)
    process = start(f"{LARGE} -o {output}", stdout=writer)
    os.close(writer)
    wait_until(lambda: np.frombuffer(fcntl.ioctl(reader, termios.FIONREAD, bytes(4)), "i4")[0] == capacity)
    with os.fdopen(reader) as pipe:
        assert pipe.read() == PRODUCT
    assert process.wait() == 0


def test_only_a_terminal_is_spared_a_large_product(start):
    with Path("out.csv").open("w") as out:
        assert start(LARGE, stdout=out).wait() == 0
    assert Path("out.csv").read_text() == PRODUCT
    assert start(LARGE).communicate() == (PRODUCT, "")
    screen, terminal = os.openpty()
    with os.fdopen(screen), os.fdopen(terminal, "w") as out:
        assert "too large to print" in start(LARGE, stdout=out).communicate()[1]


@pytest.mark.parametrize("flags", ["--report -", "-o - --report /dev/fd/1", "-o /dev/stdout --report -"])
def test_a_printed_report_keeps_out_of_a_printed_product(start, flags):
    product, report = start(f"{LARGE} {flags}").communicate()
    assert product == PRODUCT
    assert json.loads(report)["error"] is None


def test_a_report_has_standard_output_when_the_product_does_not(run):
    assert json.loads(run(f"{LARGE} -o c.npy --report -").stdout)["error"] is None


def test_a_report_may_not_replace_the_file_that_the_product_is_printed_to(start):
    with Path("out").open("w") as out:
        process = start(f"{LARGE} --report out", stdout=out)
    assert "--report would overwrite the product" in process.communicate()[1]
    assert process.returncode == 2
