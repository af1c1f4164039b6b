"""Conversion between the schema's `Dtype` and NumPy's types."""

from functools import cache
from typing import Any

import numpy as np

from rkrp_proto.refusal import Refusal
from rkrp_proto.v1.matrix_pb2 import DTYPE_UNSPECIFIED, Dtype

_NUMPY = {
    number: np.dtype(name.removeprefix("DTYPE_").lower()).newbyteorder("<")
    for name, number in Dtype.items()
    if number != DTYPE_UNSPECIFIED
}
NAMES = frozenset(dtype.name for dtype in _NUMPY.values())
"""NumPy's names for the entry types that the wire can carry."""


@cache
def to_numpy(number: int) -> np.dtype[Any]:
    """Return the little-endian NumPy type for a `Dtype`, or refuse an unknown one. Unspecified is float64."""
    if number == DTYPE_UNSPECIFIED:
        return np.dtype("<f8")
    if number not in _NUMPY:
        raise Refusal("INVALID_ARGUMENT", f"{number} is not a known dtype")
    return np.dtype(_NUMPY[number].str)


@cache
def to_proto(dtype: np.dtype[Any]) -> str:
    """Return the name of the `Dtype` for a NumPy type."""
    return f"DTYPE_{dtype.name.upper()}"
