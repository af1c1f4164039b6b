"""A data folder that a released master wrote opens whole. 0.1.0 had none."""

import numpy as np
import scipy.sparse

import rkrp
from tests.release.installation import CURRENT
from tests.release.pool import Pool
from tests.rig.promise import assert_product


def test_every_named_matrix_outlives_the_upgrade(releases, rng, tmp_path):
    a, release = rng.standard_normal((60, 40)), releases["0.2.0"]
    matrices = {
        "doubles": a,
        "column-major": np.asfortranarray(a),
        "singles": a.astype(np.float32),
        "complex": a + 1j * a[::-1],
        "integers": rng.integers(-(2**40), 2**40, a.shape),
        "booleans": a > 0,
        "sparse": scipy.sparse.csr_array(a * (a > 1)),
        "sparse columns": scipy.sparse.csc_array((a > 1).astype(np.int8)),
        "../a name with spaces, π and 表": a[:1],
    }
    with Pool(release, [release] * 2, ["--data", str(tmp_path)]) as pool, pool.client() as client:
        handles = {name: client.store(matrix, name=name) for name, matrix in matrices.items()}
        handles["coded"] = client.store(a, name="coded", code=rkrp.Code("nonsystematic", m=1, seed=5))
        handles["kept"] = client.matmul(a.T, a, keep=True, name="kept")
        matrices |= {"coded": a, "kept": handles["kept"].fetch()}
        client.store(a, name="deleted").delete()

        pool.master.replace_with(CURRENT)
        pool.wait_until_ready()

        assert {stored.name for stored in client.status().stored if stored.durable} == matrices.keys()
        for name, matrix in matrices.items():
            opened, old = client.stored(name), handles[name]
            assert (opened.id, opened.dtype, opened.sparse) == (old.id, old.dtype, old.sparse), name
            assert (opened.code.scheme, opened.code.seed) == (old.code.scheme, old.code.seed), name
            np.testing.assert_array_equal(dense(opened.fetch()), dense(matrix), err_msg=name)
            assert_product(old @ a[0], dense(matrix), a[0])


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
