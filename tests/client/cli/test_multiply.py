import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

import rkrp
from rkrp_runtime import machine
from tests.rig.promise import assert_product

pytestmark = pytest.mark.usefixtures("master")


@pytest.fixture
def a(rng):
    np.save("a.npy", a := rng.standard_normal((12, 7)))
    return a


@pytest.fixture
def b(rng):
    np.save("b.npy", b := rng.standard_normal((7, 9)))
    return b


def report():
    return json.loads(Path("r.json").read_text())


def test_the_product_goes_to_stdout_and_the_rest_to_stderr(run, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("COLUMNS", "20")
    Path("x.csv").write_text("p,q\n3,2\n1,4\n")
    result = run("multiply x.csv x.csv")
    assert result.stdout == "11,14\n7,18\n"
    skipped, *lines = result.stderr.splitlines()
    assert skipped.startswith("x.csv") and "header" in skipped
    labels = ["product", "plan", "tasks", "stragglers", "recovered", "error", "time", "traffic"]
    assert [line.split()[0] for line in lines] == labels
    assert all(line.isprintable() and line == line.strip() for line in lines)


def test_a_sparse_file_stays_sparse(run):
    Path("s.mtx").write_text("%%MatrixMarket matrix coordinate real general\n300000 300000 1\n2 3 0.5\n")
    np.save("x.npy", np.arange(300_000.0))
    assert run("multiply s.mtx x.npy --transpose-a -o y.npy").exit_code == 0
    assert np.flatnonzero(y := np.load("y.npy")).tolist() == [2] and y[2] == 0.5


def test_plan_prints_the_plan_and_runs_nothing(run, a, b, client):
    before = sum(worker.won for worker in client.status().workers)
    lines = run(
        "multiply a.npy b.npy -o c.npy --report r.json --plan -m 2 -n 3 --parity 1"
    ).stdout.splitlines()
    assert [line.split()[0] for line in lines] == ["plan", "results", "expected"]
    assert lines[0].endswith("2 × 3 + 1 systematic")
    assert not Path("c.npy").exists() and not Path("r.json").exists()
    assert sum(worker.won for worker in client.status().workers) == before


@pytest.mark.parametrize("name", ["c.npy", "c.mtx.gz", "c.mat", "c.csv"])
def test_quiet_writes_a_file_and_says_nothing(run, a, b, name):
    assert run(f"multiply a.npy b.npy -o {name} --quiet").output == ""
    assert_product(rkrp.load(name), a, b)


@pytest.mark.parametrize(
    ("left", "right"), [((4,), (4,)), ((3, 4), (4,)), ((4,), (4, 2)), ((0, 4), (4, 2)), ((3, 0), (0, 2))]
)
def test_vectors_and_empty_matrices_keep_numpys_shapes(run, left, right):
    np.save("a.npy", a := np.full(left, 2, ">i2"))
    np.save("b.npy", b := np.full(right, 3, "f4"))
    run("multiply a.npy b.npy -o c.npy")
    np.testing.assert_array_equal(np.load("c.npy"), a @ b, strict=True)


@pytest.mark.parametrize("side", "ab")
def test_one_file_on_both_sides_is_sent_once(run, a, side):
    run(f"multiply a.npy ./a.npy --transpose-{side} -o c.npy --report r.json")
    assert_product(np.load("c.npy"), *((a.T, a) if side == "a" else (a, a.T)))
    assert report()["bytes_from_client"] == a.nbytes


def test_standard_input_serves_both_sides(start):
    process = start("multiply - - --transpose-a -q", stdin=subprocess.PIPE)
    assert process.communicate("1 2\n3 4\n") == ("10,14\n14,20\n", "")


def test_each_side_has_its_own_reading_options(run):
    Path("x.tsv").write_text("junk 1 2 3 4\nname\tx\ty\nann\t1\t10\nbo\t2\t20\n")
    flags = "--skip-lines 1 --delimiter tab --columns x,y --columns-b y --transpose-a"
    assert run(f"multiply x.tsv x.tsv {flags}").stdout == "50\n500\n"


def test_two_arrays_of_one_file_are_not_confused(run, a, b):
    np.savez("both.npz", a=a, b=b)
    run("multiply both.npz:a both.npz:b -o c.npy")
    assert_product(np.load("c.npy"), a, b)


def test_the_output_may_be_an_input(run, a, b):
    run("multiply a.npy b.npy -o a.npy")
    assert_product(np.load("a.npy"), a, b)


def test_npy_files_may_exceed_memory(run, a, b, monkeypatch):
    multiply, seen = rkrp.Client.multiply, []

    def spy(client, left, right, **options):
        seen.extend([left.base, right.base, options["out"]])
        return multiply(client, left, right, **options)

    monkeypatch.setattr(rkrp.Client, "multiply", spy)
    monkeypatch.setattr(machine, "memory_bytes", lambda: 100)
    run("multiply a.npy b.npy -o c.npy --max-bytes 100")
    assert [type(array) for array in seen] == [np.memmap] * 3
    assert_product(np.load("c.npy"), a, b)
    assert "Name a .npy file" in run("multiply a.npy b.npy -o c.csv", status=2).stderr


def test_a_large_product_is_printed_on_request(run):
    np.save("x.npy", np.ones((101, 1), int))
    assert run("multiply x.npy x.npy --transpose-b -o -").stdout == (",".join("1" * 101) + "\n") * 101


def test_the_code_and_tolerance_reach_the_master(run, a, b):
    code = "--scheme nonsystematic -m 2 -n 3 --parity 1 --seed 5 --coefficients gaussian --no-refill"
    run(f"multiply a.npy b.npy {code} --tolerance inf --report r.json")
    assert rkrp.Code(**report()["plan"]["code"]) == rkrp.Code("nonsystematic", 2, 3, 1, 5, "gaussian", False)
    assert (report()["tolerance"], report()["error"]) == ("inf", None)


@pytest.mark.parametrize(
    ("fault", "flags", "status"),
    [("fail", "--no-refill", "ABORTED"), ("hold", "--deadline 1.5", "DEADLINE_EXCEEDED")],
)
def test_a_failed_job_leaves_its_report_and_the_earlier_product(run, master, a, b, fault, flags, status):
    master.misbehave(master.workers, **{fault: True})
    Path("c.npy").write_text("earlier")
    result = run(f"multiply a.npy b.npy -o c.npy {flags} --report r.json --timeline t.svg", status=1)
    assert result.stderr == f"rkrp: {report()['error']['message']}\n"
    assert report()["error"]["status"] == status
    assert report()["tasks"]
    assert "gave up" in Path("t.svg").read_text()
    assert Path("c.npy").read_text() == "earlier"


def test_a_wrong_token_fails_and_replaces_a_stale_report(run, a, b):
    Path("token").write_text("not-the-token-of-this-cluster")
    Path("r.json").write_text('{"error": null}')
    run("multiply a.npy b.npy --token-file token --report r.json", status=1)
    assert report()["error"]["status"] == "UNAUTHENTICATED"


def test_no_retry_gives_up_on_a_lost_master(run, a, b, monkeypatch):
    calls = []

    def lose(_exchange, _seconds):
        calls.append(None)
        raise rkrp.UnavailableError("lost the master")

    monkeypatch.setattr("rkrp._calls.exchange.Exchange.run", lose)
    assert run("multiply a.npy b.npy --no-retry --deadline 5", status=1).stderr == "rkrp: lost the master\n"
    assert len(calls) == 1
