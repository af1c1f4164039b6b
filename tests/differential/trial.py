"""Runs one case as a user would, and has the oracle judge what comes of it."""

import contextlib
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse

import rkrp
from tests.differential import values
from tests.differential.faults import Saboteur
from tests.differential.kinds import KINDS, hypersparse
from tests.differential.oracle import Oracle

DEADLINE_SECONDS = 120
RESULT_NAME = "product"


def run(case, pools):
    """Return "right", or the name of an error that the manual allows. Anything else raises."""
    try:
        return _run(case, pools)
    except BaseException as error:
        error.add_note(f"{case}\nTo replay it: {case.replay}")
        raise


def _run(case, pools):
    with (
        tempfile.TemporaryDirectory() as folder,
        pools.for_case(case) as pool,
        pool.client() as client,
        pool.heap_samples() as heap_bytes,
        contextlib.ExitStack() as cleanup,
    ):
        trial = Trial(case, pool, client, Path(folder), cleanup)
        outcome = trial.multiply()
        trial.oracle.check_memory(max(heap_bytes, default=0))
        return outcome


class Trial:
    """Making one prepares the operands, on the cluster too."""

    def __init__(self, case, pool, client, folder, cleanup):
        self._case, self._pool, self._client, self._folder, self._cleanup = (
            case,
            pool,
            client,
            folder,
            cleanup,
        )
        self._rng = np.random.default_rng(case.seed)
        shape_a, shape_b = values.shapes(case, self._rng)
        self._a, a = self._operand("a", case.a, shape_a, inner_axis=-1)
        if case.aliasing == "x @ x":
            self._b, b = self._a, a
        elif case.aliasing == "x.T @ x":  # where x is a.T
            self._b, b = self._a.T if a.ndim == 2 else self._a.swapaxes(-1, -2), a.mT
        else:
            self._b, b = self._operand("b", case.b, shape_b, inner_axis=-2)
        self._entries = a, b
        self.oracle = Oracle(case, a, b)

    def multiply(self):
        options = self._options()
        if self._case.fault == "short deadline":
            options["deadline"] = self._seconds_for_a_rehearsal(options) * self._rng.uniform(0.3, 1.1)
        old = self._store([[1.0]], name=RESULT_NAME) if self._case.result == "named" else None
        saboteur = Saboteur(self._case, self._pool, self.oracle.default_tolerance)
        saboteur.before_the_job()
        try:
            product, report = self._client.multiply(self._a, self._b, progress=saboteur, **options)
        except rkrp.Error as error:
            self.oracle.check_error(error)
            assert not old or self._client.stored(RESULT_NAME).id == old.id, f"{error!r} replaced a matrix"
            return type(error).__name__
        if self._case.result == "named":
            product = self._client.stored(RESULT_NAME).fetch().reshape(product.shape)
        elif self._case.result == "kept":
            product = product.fetch()
        assert options.get("out", product) is product
        self.oracle.check_product(np.asarray(product), report)
        self.oracle.check_blame(report, saboteur.victim)
        for given, entries in zip((self._a, self._b), self._entries, strict=True):
            if isinstance(given, np.ndarray) and self._case.aliasing != "out is a":
                assert np.array_equal(given, entries, equal_nan=True), "an operand was modified"
        return "right"

    def _options(self):
        case, oracle = self._case, self.oracle
        options = {"deadline": DEADLINE_SECONDS}
        if case.tolerance != "default":
            options["tolerance"] = oracle.tolerance
        if not (case.a.held or case.b.held):
            options["code"] = rkrp.Code(case.scheme, *case.grid or (), refill=case.refill)
        if case.aliasing == "out is a":
            options["out"] = KINDS[case.a.kind].reopen(self._a, self._folder / "a")
        elif case.result.startswith("out="):
            stale = np.full(oracle.shape, 7, oracle.dtype)
            options["out"] = KINDS[case.result.removeprefix("out=")].make(stale, self._folder / "out")
        elif case.result != "returned":
            options |= {"keep": True, "name": RESULT_NAME if case.result == "named" else None}
        return options

    def _seconds_for_a_rehearsal(self, options):
        started = time.monotonic()
        with contextlib.suppress(rkrp.Error):
            self._client.multiply(self._a, self._b, progress=None, **options)
        return time.monotonic() - started

    def _operand(self, name, operand, shape, inner_axis):
        """Return what the user passes, and the array that it stands for."""
        entries = values.entries(operand, shape, self._rng, inner_axis=inner_axis)
        given = hypersparse(entries, inner_axis) if self._case.size == "hypersparse" else entries.copy()
        if operand.held in ("stored.T", "stored.H"):
            given = given.T.conj() if operand.held == "stored.H" and given.dtype.kind == "c" else given.T
            if self._case.size == "hypersparse":
                return self._store(given, name=name if operand.named else None).T, entries
        given = KINDS[operand.kind].make(given, self._folder / name)
        if not operand.held:
            return given, entries
        name = name if operand.named else None
        if operand.held == "kept":
            identity = scipy.sparse.eye_array(shape[-1], dtype=bool)
            kept = self._deleted_later(self._client.matmul(given, identity, keep=True, name=name))
            return kept, kept.fetch()
        stored = self._store(given, name=name)
        return {"stored": stored, "stored.T": stored.T, "stored.H": stored.H}[operand.held], entries

    def _store(self, matrix, name):
        """The planner chooses m, since on a busy machine a worker may be silent for a moment."""
        case = self._case
        code = rkrp.Code(case.scheme, parity=case.grid and 1, refill=case.refill)
        return self._deleted_later(self._client.store(matrix, code=code, name=name))

    def _deleted_later(self, stored):
        if stored.name:
            self._cleanup.callback(self._client.delete, stored.name)
        return stored
