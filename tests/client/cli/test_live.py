import contextlib
import io
import os
import pty
from dataclasses import replace

import numpy as np
import pytest
from rich.console import Console

import rkrp
from rkrp.cli.live import frame
from tests.client.cli.reports import plan, task
from tests.rig.promise import assert_product


def draw(tasks, width=80, height=24, slices=1, **fields):
    progress = rkrp.Progress(
        "job", "race", 1.0, replace(plan(slices=slices), **fields), tuple(tasks), 2000, 2000, 0, 1000
    )
    screen = Console(file=io.StringIO(), width=width, height=height, force_terminal=False)
    screen.print(frame(progress, {"w2": "killed"}, width, height, ascii_only=True))
    return [line.rstrip() for line in screen.file.getvalue().splitlines()]


def test_a_frame_at_sixty_columns():
    tasks = [
        task("w10"),
        task("w10", 2, 3, "running", refill=True),
        task("w2", fate="failed"),
        task("[/b]", fate="running", raw=False, late=True),
    ]
    assert draw(tasks, width=60) == [
        "upload       ################### 2 kB",
        "race         ###................ 1 of 6 results",
        "  [/b]       ##########......... parity late",
        "  w2         ##########......... raw    failed (killed)",
        "  w10        ##########......... refill running after 1 won",
        "download     ................... 1 kB",
    ]


def test_many_workers_fit_the_screen_and_trouble_stays_in_view():
    lines = draw([*(task(f"node-{number}") for number in range(200)), task("zed", fate="rejected")])
    assert len(lines) < 24
    assert "zed" in lines[-3] and "185 more" in lines[-2]


def test_hundreds_of_tiles_take_one_row_for_each_worker():
    tasks = [task(f"w{3 + min(number % 4, 1)}") for number in range(400)] + [task("w3", 2, 3, "running")]
    assert draw(tasks, width=70, m=40, n=40, tiled=True, symmetric=True)[1:4] == [
        "race         ############............. 400 of 820 results",
        "  w3         ########................. raw    running after 100 won",
        "  w4         ######################### raw    won after 299 won",
    ]


def test_spare_results_of_one_slice_do_not_count_for_another():
    assert draw([task(f"w{number}") for number in range(8)], slices=2)[1].endswith("6 of 12 results")


@pytest.mark.parametrize("quiet", ["", "--quiet"])
def test_a_terminal_shows_the_race_unless_quiet(start, master, rng, quiet):
    np.save("a.npy", a := rng.standard_normal((50, 50)))
    ours, theirs = pty.openpty()
    arguments = f"multiply a.npy a.npy -o c.npy -m 2 -n 2 {quiet}"
    process = start(arguments, stderr=theirs, env=os.environ | {"TERM": "xterm"})
    os.close(theirs)
    shown = b""
    with contextlib.suppress(OSError):  # Linux's way of saying that the other end has closed
        while piece := os.read(ours, 65536):
            shown += piece
    os.close(ours)
    assert process.wait() == 0
    assert_product(np.load("c.npy"), a, a)
    if quiet:
        assert shown == b""
    else:
        assert b"  worker-" in shown and b"4 of 4 results" in shown and b"recovered" in shown
        assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l"), "the cursor stays hidden"
