"""Find leading eigenvectors with SciPy while workers are being killed.

The matrix is stored once, as coded shares on eight workers. Each of the solver's products then moves only
a vector, and any two workers may be dead at a time with no pause.
"""

import itertools

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

import rkrp

rng = np.random.default_rng(0)
samples = rng.standard_normal((3000, 1500)) * np.linspace(1, 2, 1500)
covariance = np.cov(samples, rowvar=False)

with (
    rkrp.LocalCluster(workers=8) as cluster,
    rkrp.Client(cluster.address) as client,
    client.store(covariance, code=rkrp.Code(parity=2)) as stored,
):
    operator = stored.as_linear_operator()
    steps = itertools.count(1)

    def product_amid_deaths(x):
        if (step := next(steps)) in (10, 30):
            victim = cluster.workers[step // 10]
            victim.kill()
            print(f"product {step}: killed {victim.name}")
        return operator @ x

    harassed = LinearOperator(operator.shape, matvec=product_amid_deaths, dtype=operator.dtype)
    values, vectors = eigsh(harassed, k=3, tol=1e-10)
    print(f"{next(steps) - 1} products, {client.status().live_workers} workers left")

residual = np.abs(covariance @ vectors - vectors * values).max()
print(f"largest eigenvalues {values[::-1].round(6)}, residual {residual:.1e}")
np.testing.assert_allclose(values, np.linalg.eigvalsh(covariance)[-3:], rtol=1e-9)
