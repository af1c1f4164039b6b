"""The blocking client, through which a program multiplies, plans and stores matrices on a master."""

import contextlib
import os
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypedDict, TypeVar, Unpack

import numpy as np

from rkrp._calls import credentials, storing
from rkrp._calls.cancellation import pause
from rkrp._calls.channel import Channel, checked_address
from rkrp._calls.credentials import PathLike
from rkrp._calls.exchange import Exchange
from rkrp._calls.request import Request
from rkrp._calls.targets import Target
from rkrp._calls.upload import Upload
from rkrp._handle import Handle
from rkrp._operands import inputs, labels
from rkrp._operands.pair import Held
from rkrp._operands.shapes import Shapes
from rkrp._own_master import OwnMaster
from rkrp.cluster import LocalCluster
from rkrp.report import Plan, Progress, Result
from rkrp.status import Status, StoredStatus
from rkrp.stored import Lease, StoredMatrix
from rkrp_codes.code import Code
from rkrp_codes.errors import DeadlineError, InvalidArgumentError, NotStoredError, UnavailableError
from rkrp_proto.v1 import master_pb2 as pb

T = TypeVar("T")

_STATUS_SECONDS = 10.0
"""How long a status call may take. A judgement: patience with a busy master against a prompt error."""
_LISTING_SECONDS = 120.0
"""How much longer `status` waits for the list of stored matrices, which may be long. A judgement."""
_POLL_SECONDS = 0.05
"""The pause between status calls in `wait_for_workers`. A judgement: a prompt return against more calls."""


class Options(TypedDict, total=False):
    """The options of `Client.multiply`."""

    code: Code | None
    deadline: float | None
    tolerance: float | None
    out: Any
    progress: Callable[[Progress], None] | None
    retry: bool | None
    keep: bool
    name: str | None


class Client(Handle):
    """Multiplies matrices through a master. One client can be used from many threads.

    Args:
        address: The master's HOST:PORT. The default is RKRP_MASTER. If that is unset too, the client starts a
            `LocalCluster` of its own.
        token: The master's token. By default it is read from `token_file`, RKRP_TOKEN_FILE or RKRP_TOKEN.
        tls_ca: A PEM file of the authority that signed the master's certificate. This turns TLS on.
        tls_cert: The client's PEM certificate, for a master that asks for one.
        tls_key: The PEM private key of that certificate.
        tls_server_name: The name on the master's certificate, if that is not the address's host.
        retry: Whether to try a job again, until its deadline, when a master that was reached is lost.
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        token: str | None = None,
        token_file: PathLike | None = None,
        tls_ca: PathLike | None = None,
        tls_cert: PathLike | None = None,
        tls_key: PathLike | None = None,
        tls_server_name: str | None = None,
        retry: bool = True,
    ) -> None:
        self._cluster = None
        if address is None and not (address := os.environ.get("RKRP_MASTER")):
            self._cluster = LocalCluster()
            address, token, token_file, tls_ca = self._cluster.address, None, None, None
        self.address = checked_address(address)
        security = credentials.for_client(address, token, token_file, tls_cert, tls_key, tls_ca)
        server_name = tls_server_name or os.environ.get("RKRP_TLS_SERVER_NAME")
        self._channel = Channel(address, security, server_name)
        self._retry = retry
        if self._cluster:
            self._channel.raise_if_ended = OwnMaster(self._cluster.master).check

    def matmul(self, a: Any, b: Any, **options: Unpack[Options]) -> Any:
        """Return `a @ b`. It takes the options of `multiply`."""
        return self.multiply(a, b, **options).product

    def multiply(
        self,
        a: Any,
        b: Any,
        *,
        code: Code | None = None,
        deadline: float | None = None,
        tolerance: float | None = None,
        out: Any = None,
        progress: Callable[[Progress], None] | None = None,
        retry: bool | None = None,
        keep: bool = False,
        name: str | None = None,
    ) -> Result:
        """Return `a @ b` and a report of how it went.

        Args:
            a: A vector, a matrix, or a batch of them as in `numpy.matmul`. It may be an array, list,
                pandas frame, SciPy sparse matrix, `StoredMatrix`, or an array on disk such as h5py's.
            b: The right operand, of the same kinds. If its rows and the columns of `a` both have labels, they
                are aligned by label. Labels that cannot be aligned are refused, and labels with nothing in
                common give a warning.
            code: How to encode the job. The planner chooses what is left out.
            deadline: Seconds for the whole job, 600 by default.
            tolerance: The error allowed in each entry, as a multiple of the norm of its row of `a` times the
                norm of its column of `b`. The default is 1e-12 in double precision and 1e-4 in single.
            out: An array of the product's shape and dtype to fill, in memory or on disk. It may be an
                operand. After an error it may be partly written.
            progress: A function that is called in this thread with a `Progress` as the job goes on. If it
                raises, the job is cancelled.
            retry: Whether to try again if the master is lost. The default is the client's setting.
            keep: Leave the product on the cluster, and return it as a `StoredMatrix`.
            name: With `keep`, a name for the stored product. After any error but `OutcomeUnknownError`, the
                name is unchanged.

        Raises:
            rkrp.Error: The job failed. The subclass says why, and the error's `report` describes the race, if
                there was one.
        """
        request = Request(_operand(a), _operand(b), code, tolerance)
        shapes = request.pair.shapes
        if progress is not None and not callable(progress):
            raise InvalidArgumentError(f"progress must be a function, not {progress!r}")
        seconds = inputs.checked_deadline(deadline)
        retry = self._retry if retry is None else retry
        if keep or name is not None:
            if not keep or out is not None or not shapes.final or shapes.sizes:
                raise InvalidArgumentError(
                    "name= needs keep=True, and a kept product is a matrix or a vector, with no out="
                )
            exchange = Exchange(self._channel, request, np.empty((0, 0)), progress, fresh=False)
            attempt = partial(exchange.keep, "" if name is None else storing.checked_name(name), retry=retry)
            described, report, call = self._channel.with_retries(attempt, seconds, retry=retry)
            return Result(self._handle(described, call, shape=shapes.final), report)
        target = Target(out, shapes, request.pair.dtype, request.sent)
        exchange = Exchange(
            self._channel,
            request,
            target.matrix,
            progress,
            fresh=target.fresh,
            may_change_operands=target.may_change_operands,
        )
        report = self._channel.with_retries(exchange.run, seconds, retry=retry)
        return Result(target.finish(), report)

    def plan(
        self,
        a: Any,
        b: Any,
        *,
        code: Code | None = None,
        deadline: float | None = None,
        tolerance: float | None = None,
    ) -> Plan | None:
        """Return the plan that `multiply` would get on the pool as it is now, or None if it needs no worker.

        No entries are sent and nothing is run. It raises what the job would for its shapes, code and size.
        """
        request = Request(_operand(a), _operand(b), code, tolerance)
        question = request.question().SerializeToString()

        def attempt(seconds: float) -> Plan | None:
            self._channel.require(*max((1, "plan"), request.needs), seconds)
            return Plan.from_proto(
                pb.GetPlanResponse.FromString(self._channel.unary("GetPlan", question, seconds)).plan
            )

        return self._with_retries(attempt, deadline)

    def store(
        self, a: Any, *, code: Code | None = None, deadline: float | None = None, name: str | None = None
    ) -> StoredMatrix:
        """Encode `a` once and leave its shares on the workers, so that products move only the other side.

        A share is a plain or coded block of rows. Each of the code's m + parity shares goes to a different
        worker, and any `parity` of those workers may then vanish without delaying a product. By default every
        live worker gets a share.

        With a `name` the matrix outlives this client, and replaces any that had the name. If the master has a
        data folder, the matrix is safe on disk when this returns. After any error but `OutcomeUnknownError`,
        the name is unchanged.
        """
        if isinstance(a, StoredMatrix):
            raise InvalidArgumentError("a is stored already; to store it again, pass a.fetch()")
        a = labels.computed(a)
        matrix = inputs.settled(inputs.as_operand("a", a))
        if matrix.ndim != 2:
            raise InvalidArgumentError(f"only a 2-D matrix can be stored, and a has shape {matrix.shape}")
        name = "" if name is None else storing.checked_name(name)
        attempt = partial(
            storing.store, self._channel, Upload(matrix), inputs.checked_code(code), name, retry=self._retry
        )
        return self._handle(
            *self._with_retries(attempt, deadline), axes=(labels.rows_of(a), labels.columns_of(a))
        )

    def stored(self, name: str, *, deadline: float | None = None) -> StoredMatrix:
        """Open a named matrix, whoever stored it, or raise `NotStoredError`. The result has no labels."""
        return self._handle(
            self._with_retries(partial(storing.find, self._channel, storing.checked_name(name)), deadline)
        )

    def fetch(self, stored: StoredMatrix, *, out: Any = None, deadline: float | None = None) -> Any:
        """Return a stored matrix's entries, in `out` if that is given."""
        if not isinstance(held := _operand(stored), Held):
            raise InvalidArgumentError(f"only a StoredMatrix can be fetched, not {type(stored).__name__}")
        if held.sparse:
            if out is not None:
                raise InvalidArgumentError("a sparse matrix is fetched as one, so it takes no out=")
            matrix = self._with_retries(partial(storing.read, self._channel, held.id, None), deadline)
            matrix = matrix.T.tocsr() if held.transposed else matrix
            return matrix.conj() if held.conjugated else matrix
        shapes = Shapes(held.stored_shape[::-1] if held.transposed else held.stored_shape, held.shape)
        target = Target(out, shapes, held.dtype)
        if held.conjugated and not isinstance(target.matrix, np.ndarray):
            raise InvalidArgumentError("a conjugate cannot be fetched into an array on disk")
        matrix = target.matrix.T if held.transposed else target.matrix
        self._with_retries(partial(storing.read, self._channel, held.id, matrix), deadline)
        if held.conjugated and isinstance(matrix, np.ndarray):
            np.conjugate(matrix, out=matrix)
        return target.finish()

    def delete(self, stored: StoredMatrix | str, *, deadline: float | None = None) -> None:
        """Drop a stored matrix for good. Given a name, it raises `NotStoredError` if no matrix has it."""
        delete = partial(storing.delete, self._channel, retry=self._retry)
        if not isinstance(stored, StoredMatrix):
            self._with_retries(partial(delete, storing.checked_name(stored), ""), deadline)
        elif stored.name:
            with contextlib.suppress(NotStoredError):
                self._with_retries(partial(delete, stored.name, stored.id), deadline)
        else:
            stored.release()

    def status(self) -> Status:
        """Ask the master about its workers, jobs and stored matrices."""
        return Status.from_proto(storing.status(self._channel, _STATUS_SECONDS, _LISTING_SECONDS))

    def wait_for_workers(self, count: int, *, deadline: float | None = 60.0) -> Status:
        """Return the status once `count` workers are live. The master need not be up yet."""
        seconds = inputs.checked_deadline(deadline)
        until = time.monotonic() + seconds
        while True:
            try:
                patience = min(max(until - time.monotonic(), 1.0), _STATUS_SECONDS)
                status = Status.from_proto(
                    storing.status(self._channel, patience, max(until - time.monotonic(), 1.0))
                )
                if status.live_workers >= count:
                    return status
                cause = "; ".join([f"{status.live_workers} of {count} workers are live", *status.unreachable])
            except (UnavailableError, DeadlineError) as error:
                self._channel.check_own_master()
                cause = str(error)
            if time.monotonic() >= until or not pause(_POLL_SECONDS):
                raise DeadlineError(f"after {seconds:g} s, {cause}")

    def close(self) -> None:
        """Cancel running jobs, release stored matrices, and stop the cluster if the client started it."""
        self._channel.close()
        if self._cluster:
            self._cluster.close()

    def _with_retries(self, attempt: Callable[[float], T], deadline: float | None) -> T:
        return self._channel.with_retries(attempt, inputs.checked_deadline(deadline), retry=self._retry)

    def _handle(self, message: pb.StoredMatrix, call: Any = None, **particulars: Any) -> StoredMatrix:
        """Wrap the master's description of a matrix as a `StoredMatrix`.

        `call` is the open call that keeps an unnamed matrix alive. `particulars` override fields of `Held`
        with what only the client knows, such as labels or a vector's shape.
        """
        found = StoredStatus.from_proto(message)
        held = Held(
            found.id, found.shape, found.shape, np.dtype(found.dtype), found.code, found.nonzeros is not None
        )
        lease = None if message.name else Lease(self._channel, found.id, call)
        return StoredMatrix(self, replace(held, **particulars), message.name, lease)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cluster": None}  # only this process may stop the cluster

    def __repr__(self) -> str:
        return f"<rkrp.Client of {self.address}>"


def _sole_client(cluster: LocalCluster, **settings: Any) -> Client:
    """Return a client of a cluster whose master nobody will restart. Its calls fail once that has ended."""
    client = Client(cluster.address, **settings)
    client._channel.raise_if_ended = OwnMaster(cluster.master).check
    return client


def _operand(value: Any) -> Any:
    """Unwrap a `StoredMatrix` to its `Held` description, and return any other operand as it is."""
    return value._held if isinstance(value, StoredMatrix) else value
