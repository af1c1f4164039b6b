"""Files as one version writes and reads them. Arrays come and go by NumPy and SciPy alone."""

import numpy as np
import scipy.sparse

import rkrp


def save(pairs):
    for array, path in pairs:
        rkrp.save(path, scipy.sparse.load_npz(array) if array.endswith(".npz") else np.load(array))


def load(pairs):
    for array, path in pairs:
        np.save(array, rkrp.load(path))
