"""Files as one version writes and reads them. Arrays come and go as .npy files, by NumPy alone."""

import numpy as np

import rkrp


def save(pairs):
    for array, path in pairs:
        rkrp.save(path, np.load(array))


def load(pairs):
    for array, path in pairs:
        np.save(array, rkrp.load(path))
