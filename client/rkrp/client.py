"""The client."""

import os
import time
from collections.abc import Callable
from typing import Any, Self, TypedDict, Unpack

from rkrp._calls import credentials
from rkrp._calls.cancellation import pause
from rkrp._calls.channel import Channel, checked_address
from rkrp._calls.credentials import PathLike
from rkrp._calls.download import destination
from rkrp._calls.exchange import Exchange
from rkrp._calls.request import Held, Request
from rkrp._calls.upload import Upload
from rkrp._handle import Handle
from rkrp._operands import inputs, labels
from rkrp.cluster import LocalCluster
from rkrp.report import Plan, Progress, Result
from rkrp.status import Status, StoredStatus
from rkrp.stored import StoredMatrix
from rkrp_codes.code import Code
from rkrp_codes.errors import DeadlineError, InvalidArgumentError, UnavailableError
from rkrp_codes.partition import Array
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_runtime.code_messages import code_to_proto

_STATUS_SECONDS = 10.0
_POLL_SECONDS = 0.05


class Options(TypedDict, total=False):
    """The options of `Client.multiply`."""

    code: Code | None
    deadline: float | None
    tolerance: float | None
    out: Array | None
    progress: Callable[[Progress], None] | None
    retry: bool | None


class Client(Handle):
    """Multiplies matrices through a master. One client can be used from many threads.

    Args:
        address: The master's HOST:PORT. With none it is RKRP_MASTER, or else the client starts a
            `LocalCluster` of its own.
        token: The master's token. With none it is read from `token_file`, RKRP_TOKEN_FILE or RKRP_TOKEN.
        tls_ca: A PEM file of the authority that signed the master's certificate. This turns TLS on.
        tls_cert: Our PEM certificate, for a master that asks for one.
        tls_key: Its PEM key.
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
        out: Array | None = None,
        progress: Callable[[Progress], None] | None = None,
        retry: bool | None = None,
    ) -> Result:
        """Return `a @ b` and a report of how it went.

        Args:
            a: A matrix or vector: an array, list, pandas frame, SciPy sparse matrix or `StoredMatrix`.
            b: Likewise, but not stored. If its rows and the columns of `a` both have labels, they are
                aligned. Labels that cannot be are refused, and ones with nothing in common give a warning.
            code: How to encode the job. The planner chooses what is left out.
            deadline: Seconds for the whole job, 600 by default.
            tolerance: Each entry is within this times the norms of its row of `a` and its column of `b`.
                The default is 1e-12 in double precision and 1e-4 in single.
            out: An array of the product's shape and dtype to fill, such as a memory-mapped file. After an
                error it may be partly written.
            progress: Called in this thread as the job goes on. If it raises, the job is cancelled.
            retry: Overrides the client's setting.

        Raises:
            rkrp.Error: One of its subclasses. Its `report` tells of the race, if there was one.
        """
        request = Request(_operand(a), _operand(b), code, tolerance)
        if progress is not None and not callable(progress):
            raise InvalidArgumentError(f"progress must be a function, not {progress!r}")
        seconds = inputs.checked_deadline(deadline)
        target = destination(out, request.shapes, request.dtype, request.arrays)
        exchange = Exchange(self._channel, request, target, progress, fresh=out is None)
        report = self._channel.persist(exchange.run, seconds, retry=self._retry if retry is None else retry)
        return Result(request.shapes.finish(target) if out is None else out, report)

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
        question = Request(_operand(a), _operand(b), code, tolerance).question().SerializeToString()

        def attempt(seconds: float) -> Plan | None:
            self._channel.require(1, "plan", seconds)
            return Plan.from_proto(
                pb.GetPlanResponse.FromString(self._channel.unary("GetPlan", question, seconds)).plan
            )

        return self._channel.persist(attempt, inputs.checked_deadline(deadline), retry=self._retry)

    def store(self, a: Any, *, code: Code | None = None, deadline: float | None = None) -> StoredMatrix:
        """Encode `a` once and leave its shares on the workers, so that products move only the other side.

        Each of the code's m + parity shares goes to a worker of its own, and any `parity` of those workers
        may then vanish with no pause. By default every live worker gets one.
        """
        a = labels.computed(a)
        matrix = inputs.as_array("a", a)
        if matrix.ndim != 2:
            raise InvalidArgumentError(f"only a 2-D matrix can be stored, and a has shape {matrix.shape}")
        upload, columns = Upload(matrix), labels.columns_of(a)
        code = inputs.checked_code(code)
        header = pb.StoreHeader(a=upload.headers[0], code=code_to_proto(code))

        def attempt(seconds: float) -> StoredMatrix:
            self._channel.require_scheme(code, seconds)
            header.deadline_seconds = seconds
            response, call = self._channel.hold(
                "Store", upload.messages(pb.StoreRequest(header=header)), seconds
            )
            described = StoredStatus.from_proto(pb.StoreResponse.FromString(response).stored)
            return StoredMatrix(self, self._channel, call, described, columns)

        return self._channel.persist(attempt, inputs.checked_deadline(deadline), retry=self._retry)

    def status(self) -> Status:
        """Ask the master about its workers, jobs and stored matrices."""
        return Status.from_proto(self._channel.status(_STATUS_SECONDS))

    def wait_for_workers(self, count: int, *, deadline: float | None = 60.0) -> Status:
        """Return the status once `count` workers are live. The master need not be up yet."""
        seconds = inputs.checked_deadline(deadline)
        until = time.monotonic() + seconds
        while True:
            try:
                patience = min(max(until - time.monotonic(), 1.0), _STATUS_SECONDS)
                status = Status.from_proto(self._channel.status(patience))
                if status.live_workers >= count:
                    return status
                cause = "; ".join([f"{status.live_workers} of {count} workers are live", *status.unreachable])
            except (UnavailableError, DeadlineError) as error:
                cause = str(error)
            if time.monotonic() >= until or not pause(_POLL_SECONDS):
                raise DeadlineError(f"after {seconds:g} s, {cause}")

    def close(self) -> None:
        """Cancel running jobs, release stored matrices, and stop the cluster if the client started it."""
        self._channel.close()
        if self._cluster:
            self._cluster.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cluster": None}  # which stays this process's to stop

    def __repr__(self) -> str:
        return f"<rkrp.Client of {self.address}>"


def _operand(value: Any) -> Any:
    if isinstance(value, StoredMatrix):
        return Held(value.id, value.shape, value.dtype, value.inner_axis, value.code)
    return value
