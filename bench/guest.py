"""The process that holds one system's client. It answers its `Host`, one line of JSON for each request."""

import json
import os
import sys
import time
import traceback
from importlib import import_module
from typing import Any, TextIO

import numpy as np

from bench.cases import Case, Matrix, check
from bench.systems.blocks import Split
from bench.systems.system import System


def _solve(a: Any, b: Matrix) -> Matrix:
    from scipy.sparse.linalg import lsqr

    solution: Matrix = lsqr(a, b, atol=0, btol=0, iter_lim=10)[0]
    return solution


def serve(location: str, replies: TextIO) -> None:
    module, name = location.split(":")
    system: System = getattr(import_module(f"bench.systems.{module}"), name)()
    print("null", file=replies)
    for line in sys.stdin:
        reply: object = None
        match json.loads(line):
            case ["load", side, tall_rows]:
                a, b = Case(side, tall_rows).operands()
            case ["split", rows, columns]:
                system.split = Split(rows, columns)
            case ["multiply"]:
                start = time.perf_counter()
                product = system.multiply(a, b)
                reply = time.perf_counter() - start
            case ["check"]:
                check(a, b, product)
                del product
                reply = system.details()
            case ["store", side]:
                a, b = Case(side).operands()
                operator, expected = system.stored(a), _solve(a, b[0])
            case ["solve"]:
                start = time.perf_counter()
                solution = _solve(operator, b[0])
                reply = time.perf_counter() - start
                np.testing.assert_allclose(solution, expected, atol=1e-9)
            case ["workers"]:
                reply = system.worker_pids()
            case ["heal"]:
                system.heal()
            case request:
                raise ValueError(f"unknown request {request}")
        print(json.dumps(reply), file=replies)


if __name__ == "__main__":
    pipe = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # what a system prints must not pass for a reply
    try:
        serve(sys.argv[1], pipe)
    except Exception as error:
        print(json.dumps({"error": "".join(traceback.format_exception(error))}), file=pipe)
