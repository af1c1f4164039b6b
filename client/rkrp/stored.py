"""A matrix whose coded shares are on the workers."""

from __future__ import annotations

import asyncio
import contextlib
import os
import weakref
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np

from rkrp._calls.channel import Channel
from rkrp._handle import Handle
from rkrp._operands.labels import Axis
from rkrp.status import StoredStatus
from rkrp_codes.errors import Error
from rkrp_proto.v1.master_pb2 import ReleaseRequest

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_RELEASE_SECONDS = 5.0


class _Multiplier(Protocol):
    def matmul(
        self, a: Any, b: Any, *, deadline: float | None = ..., tolerance: float | None = ...
    ) -> Any: ...


class StoredMatrix(Handle):
    """What `Client.store` returns. Use it as the left operand, or with `@`.

    It is released by `release`, at the end of a `with` block, when it is garbage-collected, and when its
    client closes or dies. Another process, which gets it by a fork or a pickle, can use it until then, and
    never releases it.

    Attributes:
        code: Its code, with every field set.
        inner_axis: The labels that its columns had, which a labelled right operand is aligned with.
    """

    __array_ufunc__ = None

    def __init__(
        self,
        client: _Multiplier,
        channel: Channel,
        call: Any,
        described: StoredStatus,
        inner_axis: Axis | None = None,
    ) -> None:
        self.id = described.id
        self.shape = described.shape
        self.dtype = np.dtype(described.dtype)
        self.code = described.code
        self.inner_axis = inner_axis or Axis()
        self._client = client
        self._channel = channel
        self._owner: int | None = os.getpid()
        self._released = False
        # The master keeps the matrix for as long as this call is open.
        self._hang_up = weakref.finalize(self, _hang_up, call, os.getpid())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_owner": None, "_hang_up": None}

    def release(self) -> None:
        """Free the master's copy and the workers' shares. Doing so twice is harmless."""
        if self._owner == os.getpid() and not self._released:
            self._released = True
            with contextlib.suppress(Error):
                self._channel.unary(
                    "Release", ReleaseRequest(id=self.id).SerializeToString(), _RELEASE_SECONDS
                )
            self._hang_up()

    def as_linear_operator(
        self, *, deadline: float | None = None, tolerance: float | None = None
    ) -> LinearOperator[Any]:
        """The matrix for SciPy's iterative solvers, such as `eigsh` and `cg`. It has no adjoint.

        SciPy drops the labels of what it is given, so vectors go by position, in the order of the columns.
        """
        from scipy.sparse.linalg import LinearOperator

        def apply(x: Any) -> Any:
            return self._client.matmul(self, x, deadline=deadline, tolerance=tolerance)

        # Solvers need a type that they can compute in.
        dtype = np.result_type(self.dtype, np.float32) if self.dtype.kind in "fc" else np.dtype(np.float64)
        return LinearOperator(self.shape, matvec=apply, matmat=apply, dtype=dtype)

    def __matmul__(self, b: Any) -> Any:
        return self._client.matmul(self, b)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.release()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_exception: object) -> None:
        await asyncio.to_thread(self.release)

    def __repr__(self) -> str:
        shares = "released" if self._released else f"{self.code.m} + {self.code.parity} shares"
        return f"<rkrp.StoredMatrix {self.shape[0]} × {self.shape[1]} {self.dtype}, {shares}>"


def _hang_up(call: Any, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        call.cancel()
