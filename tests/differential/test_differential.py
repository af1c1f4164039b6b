"""A fixed list of cases, and proof that the oracle can fail. `make differential` draws other cases."""

from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import rkrp
from tests.differential import trial
from tests.differential.cases import Case
from tests.differential.oracle import Oracle
from tests.differential.pools import Pools

PLAIN = (
    "form=matrix @ matrix",
    "aliasing=None",
    "held=None",
    "grid=None",
    "scheme=systematic",
    "refill=True",
)
CORNERS = {
    "sparse integers with no tolerance": Case.of(
        100,
        *PLAIN,
        *("kind=csr", "nonzeros=a band", "dtype=int32", "bits=4", "size=medium", "tolerance=inf"),
        *("transport=grpc", "result=returned", "fault=None"),
    ),
    "a retry after out= has overwritten an operand": Case.of(
        101,
        *("aliasing=out is a", "kind=memmap", "dtype=float64", "nonfinite=None", "size=many tiles"),
        *("held=None", "grid=None", "transport=grpc", "fault=restarted master", "moment=download"),
    ),
    "a deadline while a name is replaced": Case.of(
        102, *PLAIN, "result=named", "fault=short deadline", "size=small", "dtype=float16", "transport=grpc"
    ),
    "a slightly wrong worker in a long sum": Case.of(
        103,
        *PLAIN,
        *("size=deep", "kind=array", "dtype=float32", "nonzeros=all", "pattern=positive", "nonfinite=None"),
        *("tolerance=default", "fault=slightly wrong worker", "moment=first task", "transport=shared memory"),
    ),
    "a large sparse operand with a NaN": Case.of(
        104,
        *PLAIN,
        *("size=large operand", "kind=csr", "dtype=float64", "nonzeros=all", "nonfinite=one NaN"),
        *("transport=grpc", "fault=None"),
    ),
    "a large product with a column of Inf": Case.of(
        105,
        *PLAIN,
        *("size=large product", "kind=array", "dtype=float64", "nonfinite=a column of Inf"),
        *("transport=shared memory", "result=returned", "fault=None"),
    ),
    **{
        f"{kind} bytes": Case.of(
            106 + number, *PLAIN, f"kind={kind}", "size=small", "dtype=uint8", "fault=None"
        )
        for number, kind in enumerate(["bsr", "dia", "lil"])
    },
}
"""Combinations that chance would seldom draw."""
CASES = {f"seed {seed}": Case.of(seed) for seed in range(70)} | CORNERS


@pytest.fixture(scope="module")
def pools():
    with closing(Pools()) as pools:
        yield pools


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_promise_is_kept(case, pools):
    trial.run(case, pools)


def test_the_cases_make_every_choice_on_every_axis():
    """After adding a choice, add a case that makes it: `Case.of(seed, "axis=value")`."""
    assert Case.every_choice() - {choice for case in CASES.values() for choice in case.choices()} == set()


REPORT = SimpleNamespace(recovered_blocks=0, wrong_workers=["worker-1"])
FLOATS = np.array([[1e-9, 2e-9], [3, 4], [0, 0], [np.inf, 1]]), np.array([[1.0, -1], [2, 5]])
HALVES = np.float16([[1, 2], [3, 4]]), np.float16([[0.1, 0], [0.7, 1]])
INTEGERS = np.array([[2**31, 1]]), np.array([[2**31], [2]])


@pytest.mark.parametrize(
    ("operands", "entry", "damage"),
    [
        pytest.param(FLOATS, (0, 0), lambda x: x * (1 + 3e-12), id="in a small row"),
        pytest.param(FLOATS, (2, 0), lambda x: 1e-300, id="in a zero row"),
        pytest.param(FLOATS, (1, 1), lambda x: np.nan, id="a stray NaN"),
        pytest.param(FLOATS, (3, 1), lambda x: -x, id="the sign of Inf"),
        pytest.param(HALVES, (0, 0), lambda x: x + 2 * np.spacing(x), id="in half precision"),
        pytest.param(INTEGERS, (0, 0), lambda x: x + 1, id="in the last bit of an integer"),
    ],
)
def test_the_oracle_notices_one_wrong_entry(operands, entry, damage):
    oracle = Oracle(Case(), *operands)
    with np.errstate(invalid="ignore"):
        product = np.matmul(*operands)
    oracle.check_product(product, REPORT)
    product[entry] = damage(product[entry])
    with pytest.raises(AssertionError):
        oracle.check_product(product, REPORT)


def test_the_oracle_refuses_needless_errors_false_blame_and_a_large_heap():
    case = Case(fault="frozen worker", memory="small")
    oracle = Oracle(case, *INTEGERS)
    for error in (rkrp.Error, rkrp.IntegerOverflowError, rkrp.AccuracyError, rkrp.WorkersLostError):
        with pytest.raises(error):
            oracle.check_error(error())
    Oracle(replace(case, refill=False), *INTEGERS).check_error(rkrp.WorkersLostError())
    with pytest.raises(AssertionError, match="honest"):
        oracle.check_blame(REPORT, "worker-1")
    with pytest.raises(AssertionError, match="heap"):
        oracle.check_memory(200 << 20)
