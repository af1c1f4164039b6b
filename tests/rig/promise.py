"""The accuracy promise, measured against a product in extended precision."""

import numpy as np


def worst_error(product, a, b):
    """The largest |error| of an entry over its row's and column's norms. Zero norms allow none."""
    wide = np.clongdouble if "c" in (a.dtype.kind, b.dtype.kind) else np.longdouble
    large = a.size * b.shape[-1] > 3e7  # extended precision has no BLAS
    a, b = (x.astype(np.result_type(x, np.float64) if large else wide) for x in (a, b))
    a, b = np.atleast_2d(a), b[:, None] if b.ndim == 1 else b
    scale = np.outer(_norms(a), _norms(b.T))
    error = np.abs(np.reshape(product, scale.shape) - a @ b)
    assert not error[scale == 0].any()
    return float((error[scale > 0] / scale[scale > 0]).max(initial=0))


def assert_product(product, a, b, tolerance=1e-12):
    assert np.shape(product) == a.shape[:-1] + b.shape[1:]
    assert worst_error(product, a, b) <= tolerance


def swallowing_rows(rng):
    """Operands in single precision where, in every 100th row, the first term swallows each of the others."""
    s = np.full(256, np.sqrt(0.99 * 2.0**-24), np.float32)
    s[0] = 1
    a = rng.standard_normal((3000, 256), np.float32)
    a[::100] = s
    return a, np.tile(s[:, None], 16)


def _norms(rows):
    return np.sqrt((np.abs(rows).astype(np.longdouble) ** 2).sum(axis=1))
