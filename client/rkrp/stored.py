"""A matrix whose coded shares are on the workers."""

from __future__ import annotations

import asyncio
import contextlib
import os
import weakref
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np

from rkrp._calls.channel import Channel
from rkrp._handle import Handle
from rkrp._operands.pair import Held
from rkrp_codes.errors import Error
from rkrp_proto.v1.master_pb2 import ReleaseRequest

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_RELEASE_SECONDS = 5.0
"""How long `release` waits for the master to confirm. A judgement; ending the call frees the matrix too."""


class _Owner(Protocol):
    """The methods of `Client` that a stored matrix uses. Importing `Client` here would make a cycle."""

    def matmul(
        self, a: Any, b: Any, *, deadline: float | None = ..., tolerance: float | None = ...
    ) -> Any: ...

    def fetch(self, stored: StoredMatrix, *, out: Any = ..., deadline: float | None = ...) -> Any: ...

    def delete(self, stored: StoredMatrix | str, *, deadline: float | None = ...) -> None: ...


class Lease:
    """Holds the open call that keeps an unnamed matrix on the master.

    The master drops the matrix when the call ends, as it does when the lease is garbage-collected. A matrix
    shares one lease with its transposes and conjugates.

    Attributes:
        released: Whether `release` has been called.
        _owner: The id of the process that made the call. Only that process may end it.
        _hang_up: Ends the call, at most once.
    """

    def __init__(self, channel: Channel, stored_id: str, call: Any) -> None:
        self.released = False
        self._channel, self._id, self._owner = channel, stored_id, os.getpid()
        self._hang_up = weakref.finalize(self, _hang_up, call, self._owner)

    def release(self) -> None:
        """Have the master drop the matrix, wait for it to confirm, and end the call.

        A failure to confirm is ignored. In a forked child this does nothing.
        """
        if self._owner == os.getpid() and not self.released:
            self.released = True
            with contextlib.suppress(Error):
                self._channel.unary(
                    "Release", ReleaseRequest(id=self._id).SerializeToString(), _RELEASE_SECONDS
                )
            self._hang_up()


class StoredMatrix(Handle):
    """A matrix on the cluster, from `Client.store`, `Client.stored` or `keep=True`.

    Use it on either side of `@` or of a client's product, or give it to SciPy's solvers.

    A matrix with no name is released by `release`, at the end of a `with` block, when it and its transposes
    are garbage-collected, and when its client closes or dies. Another process, which gets it by a fork or a
    pickle, can use it until then, and never releases it. A named matrix stays until it is deleted or
    replaced.

    Attributes:
        id: The master's identifier for the matrix.
        name: The name that it was stored under, or None.
        shape: Its shape. A kept product with a vector is a vector, and has one dimension.
        dtype: The NumPy type of its entries.
        sparse: Whether it is stored as a sparse matrix.
        code: The code of its shares, with every field set.
        inner_axis: The labels that its columns had, which a labelled right operand is aligned with.
    """

    # Makes NumPy hand `array @ stored` to `__rmatmul__`.
    __array_ufunc__ = None

    def __init__(self, client: _Owner, held: Held, name: str, lease: Lease | None) -> None:
        self.id, self.name = held.id, name or None
        self.shape: Any = held.shape
        self.dtype, self.code, self.inner_axis = held.dtype, held.code, held.axes[1]
        self.sparse = held.sparse
        self._client, self._held, self._lease = client, held, lease

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lease": None}

    @property
    def ndim(self) -> int:
        """The number of dimensions, which is 2, or 1 for a vector."""
        return len(self.shape)

    @property
    def T(self) -> StoredMatrix:
        """The transpose. No data moves until it is first multiplied, when it gets shares of its own."""
        held = self._held
        turned = not held.transposed and self.ndim == 2
        rows, columns = (replace(axis, dimensions=axis.dimensions[::-1]) for axis in held.axes[::-1])
        return self._view(replace(held, shape=held.shape[::-1], axes=(rows, columns), transposed=turned))

    @property
    def H(self) -> StoredMatrix:
        """The conjugate transpose, which uses the shares of `T`."""
        return self.T.conj()

    def conj(self) -> StoredMatrix:
        """Return the complex conjugate, as a view of the same stored matrix."""
        return self._view(
            replace(self._held, conjugated=not self._held.conjugated and self.dtype.kind == "c")
        )

    def fetch(self, *, out: Any = None, deadline: float | None = None) -> Any:
        """Return the entries, in `out` if that is given. A sparse matrix comes back as a `csr_array`."""
        return self._client.fetch(self, out=out, deadline=deadline)

    def release(self) -> None:
        """Free the master's copy and the workers' shares, unless the matrix has a name.

        Calling this twice is harmless.
        """
        if self._lease:
            self._lease.release()

    def delete(self) -> None:
        """Free the master's copy and the workers' shares, even of a named matrix, and remove its files.

        Calling this twice is harmless.
        """
        self._client.delete(self)

    def as_linear_operator(
        self, *, deadline: float | None = None, tolerance: float | None = None
    ) -> LinearOperator[Any]:
        """Return the matrix and its adjoint as a `LinearOperator`, for SciPy's iterative solvers.

        `deadline` and `tolerance` apply to each product. SciPy drops the labels of what it is given, so
        vectors are matched by position.
        """
        from scipy.sparse.linalg import LinearOperator

        apply, adjoint = (
            partial(self._client.matmul, matrix, deadline=deadline, tolerance=tolerance)
            for matrix in (self, self.H)
        )
        # Solvers need a type that they can compute in.
        dtype = np.result_type(self.dtype, np.float32) if self.dtype.kind in "fc" else np.dtype(np.float64)
        return LinearOperator(
            self.shape, matvec=apply, rmatvec=adjoint, matmat=apply, rmatmat=adjoint, dtype=dtype
        )

    def matvec(self, x: Any) -> Any:
        """Return `self @ x`. SciPy looks for a method of this name."""
        return self @ x

    def rmatvec(self, x: Any) -> Any:
        """Return `self.H @ x`. SciPy looks for a method of this name."""
        return self.H @ x

    rmatmat = rmatvec

    def __matmul__(self, b: Any) -> Any:
        return self._client.matmul(self, b)

    def __rmatmul__(self, a: Any) -> Any:
        return self._client.matmul(a, self)

    def _view(self, held: Held) -> StoredMatrix:
        return StoredMatrix(self._client, held, self.name or "", self._lease)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.release()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_exception: object) -> None:
        await asyncio.to_thread(self.release)

    def __repr__(self) -> str:
        released = self._lease and self._lease.released
        shares = "released" if released else f"{self.code.m} + {self.code.parity} shares"
        name = f"{self.name!r}, " if self.name else ""
        return f"<rkrp.StoredMatrix {name}{' × '.join(map(str, self.shape))} {self.dtype}, {shares}>"


def _hang_up(call: Any, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        call.cancel()
