"""What the manual promises for a case: docs/accuracy.md for its product and its errors, and the section on
sizing in docs/operations.md for the master's memory. NumPy gives the right answer."""

import math

import numpy as np

import rkrp
from tests.differential.faults import FAULTS
from tests.differential.pools import SMALL_MASTER_BYTES
from tests.rig.promise import worst_error

TOLERANCES = {"default": 1, "loose": 100, "tight": 1 / 20, "inf": math.inf}
"""As multiples of the default."""


class Oracle:
    """Judges the outcome of a case whose operands hold the arrays `a` and `b`."""

    def __init__(self, case, a, b):
        self._case, self._a, self._b = case, a, b
        self.dtype = np.result_type(a, b)
        if a.dtype.kind in "biu" and b.dtype.kind in "biu" and self.dtype != bool:
            self.dtype = np.dtype(np.int64)
        self.shape = np.broadcast_shapes(a.shape[:-2], b.shape[:-2]) + a.shape[-2:-1]
        self.shape += b.shape[-1:] if b.ndim > 1 else ()
        self.default_tolerance = 1e-4 if self.dtype in (np.float16, np.float32, np.complex64) else 1e-12
        self.tolerance = self.default_tolerance * TOLERANCES[case.tolerance]
        self._lies = bool(case.fault and FAULTS[case.fault].lies)

    def check_error(self, error):
        """Raise it, unless the manual allows it here."""
        case = self._case
        decodes_everything = case.scheme not in ("systematic", "replicated")
        match error:
            case rkrp.IntegerOverflowError():
                allowed = self.dtype == np.int64 and _exact_product(self._a, self._b) is None
            case rkrp.AccuracyError():
                allowed = case.tolerance == "tight" or decodes_everything or not case.refill
            case rkrp.WorkersLostError():
                allowed = case.fault and not case.refill
            case rkrp.DeadlineError():
                allowed = case.fault == "short deadline"
            case rkrp.NotStoredError():
                allowed = case.fault == "restarted master" and any(
                    x.held and not x.named for x in (case.a, case.b)
                )
            case _:
                allowed = False
        if not allowed:
            raise error

    def check_product(self, product, report):
        assert (product.shape, product.dtype) == (self.shape, self.dtype), (
            f"the product is {product.dtype} {product.shape}, and should be {self.dtype} {self.shape}"
        )
        if self.dtype.kind in "bi":
            expected = _exact_product(self._a, self._b)
            assert expected is not None, "the product is beyond int64, and was not refused"
            np.testing.assert_array_equal(product, expected.astype(self.dtype))
            return
        bound = self._bound(report)
        for layer, a, b in _layers(product, self._a, self._b):
            layer, a, b = _finite_part(layer, a, b)
            error = worst_error(_before_rounding_to_half(layer, a, b), a, b)
            assert error <= bound, f"an entry is off by {error:.2e} of its norms, and {bound:.2e} is allowed"

    def check_blame(self, report, victim):
        innocent = set(report.wrong_workers) - ({victim} if self._lies else set())
        assert not innocent, f"honest workers were named as wrong: {innocent}"

    def check_memory(self, heap_bytes):
        if self._case.memory == "small":
            for_stored_matrices, for_the_process = SMALL_MASTER_BYTES // 8, 100 << 20
            limit = SMALL_MASTER_BYTES + for_stored_matrices + for_the_process
            assert heap_bytes <= limit, f"the master's heap was {heap_bytes >> 20} MiB, over {limit >> 20}"

    def _bound(self, report):
        if self.tolerance == math.inf:
            # Nothing is promised, but where little is decoded, nothing but a fault can spoil the first digit.
            return 0.1 if self._case.scheme in ("systematic", "replicated") else math.inf
        if self._lies:
            # Damage under the default tolerance may pass the check, and decoding may then amplify it.
            amplification = 10 * report.condition_number if report.recovered_blocks else 1
            return max(self.tolerance, self.default_tolerance * amplification)
        return self.tolerance


def _exact_product(a, b):
    """The product of integers or booleans in int64, or None if it does not fit."""
    rounded = a.astype(float) @ b.astype(float)
    if float(abs(a.astype(float)).max(initial=0) * abs(b.astype(float)).max(initial=0)) * a.shape[-1] < 2**53:
        return rounded.astype(np.int64)
    wrapped = a.astype(np.int64) @ b.astype(np.int64)
    return None if np.any(abs(rounded - wrapped) > 2.0**63) else wrapped


def _layers(product, a, b):
    """Each product of a batch with its two factors, all as matrices."""
    a, b = np.atleast_2d(a), b[:, None] if b.ndim == 1 else b
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    product = product.reshape(*batch, a.shape[-2], b.shape[-1])
    a, b = (np.broadcast_to(x, batch + x.shape[-2:]) for x in (a, b))
    return ((product[index], a[index], b[index]) for index in np.ndindex(batch))


def _finite_part(product, a, b):
    """Check the entries that NaN and Inf reach, and return the three matrices without them."""
    rows, columns = np.isfinite(a).all(axis=1), np.isfinite(b).all(axis=0)
    for some_rows, some_columns in ((~rows, slice(None)), (slice(None), ~columns)):
        reached = product[some_rows, some_columns]
        if product.dtype.kind == "c":
            assert np.isnan(reached).all(), "an entry that NaN or Inf reaches is not NaN"
        elif reached.size:
            with np.errstate(invalid="ignore"):
                expected = a[some_rows].astype(float) @ b[:, some_columns].astype(float)
            np.testing.assert_array_equal(reached, expected)
    product = product[rows][:, columns]
    assert not np.isnan(product).any(), "an entry that no NaN or Inf reaches is NaN"
    return product, a[rows], b[:, columns]


def _before_rounding_to_half(product, a, b):
    """The bound holds before that rounding, so take the best of the values that round to each entry."""
    if product.dtype != np.float16:
        return product
    with np.errstate(over="ignore"):
        below, above = (np.nextafter(product, np.float16(way)).astype(float) for way in (-np.inf, np.inf))
    least = np.where(product == np.inf, below, (below + product) / 2)
    most = np.where(product == -np.inf, above, (above + product) / 2)
    return np.clip(a.astype(float) @ b.astype(float), least, most)
