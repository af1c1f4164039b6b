"""Least squares and a truncated SVD with SciPy, while workers are killed and frozen.

The matrix is stored once. The solvers then need only its products with vectors, on either side.
"""

import itertools

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr, svds

import rkrp

rng = np.random.default_rng(0)
a = rng.standard_normal((6000, 500)) * np.r_[8, 6, 4, np.ones(497)]
truth = rng.standard_normal(500)
b = a @ truth + rng.standard_normal(6000) / 100

with (
    rkrp.LocalCluster(workers=8) as cluster,
    rkrp.Client(cluster.address) as client,
    client.store(a, code=rkrp.Code(parity=2)) as stored,
):
    steps = itertools.count(1)
    harms = {5: cluster.workers[0].kill, 15: cluster.workers[1].freeze}

    def product_amid_faults(x):
        if harm := harms.get(step := next(steps)):
            harm()
            print(f"product {step}: {harm.__name__} {harm.__self__.name}")
        return stored @ x

    # With no faults to stage, pass `stored` itself to the solvers.
    harassed = LinearOperator(a.shape, product_amid_faults, lambda y: stored.H @ y, dtype=float)
    x = lsqr(harassed, b, atol=1e-12, btol=1e-12)[0]
    values = svds(harassed, k=3, return_singular_vectors=False)

print(f"the solution is within {np.abs(x - truth).max():.1e} of the truth")
print(f"largest singular values {np.sort(values)[::-1].round(3)}")
np.testing.assert_allclose(x, np.linalg.lstsq(a, b)[0], atol=1e-8)
np.testing.assert_allclose(np.sort(values), np.linalg.svd(a, compute_uv=False)[2::-1], rtol=1e-9)
