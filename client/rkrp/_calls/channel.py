"""A client's connection to its master: making calls, retrying them, and raising their statuses as errors.

Calls go over gRPC, except that a job can use a local socket if the master is on this host. `with_retries`
wraps a whole request. It fails at once if the master has never been reached, since the address is then
probably wrong. If a master that has answered is lost, it tries again with exponential backoff until the
deadline.

A master reports a revision, a number that rises when it gains a feature. `require` checks the revision before
a feature is used.

Here and throughout this package, `seconds` is a duration and `until` is a time on the monotonic clock.
"""

import contextlib
import itertools
import os
import random
import threading
import time
import weakref
from collections.abc import Callable, Generator, Iterator
from typing import Any, TypeVar

import grpc

from rkrp._calls import cancellation, forks, proxies, unreachable
from rkrp._calls.local import ConnectionLostError, MasterConnection, MasterConnections
from rkrp_codes import errors
from rkrp_codes.errors import DeadlineError, Error, InvalidArgumentError, UnavailableError
from rkrp_proto.v1.master_pb2 import GetStatusRequest, GetStatusResponse
from rkrp_proto.v1.notes_pb2 import Note
from rkrp_proto.v1.sharing_pb2 import Invitation
from rkrp_runtime import addresses
from rkrp_runtime.logs import printable
from rkrp_runtime.security import Security

T = TypeVar("T")

_SERVICE = "/rkrp.v1.MasterService"
_LATEST_REVISION = 4
"""The newest master revision that this client knows of. master.proto lists what each one added."""
_DEADLINE_GRACE_SECONDS = 1.0
"""How long a call outlasts its job's deadline, so that the master's explanation arrives first."""
_LIVENESS_CHECK_SECONDS = 15.0
"""How long a local socket may be silent before the client checks, over gRPC, that the master is there.

A judgement: a shorter time finds a frozen master sooner, and costs more status calls in a long job.
"""
_CLOCK_SLACK_SECONDS = 0.05
"""How long before its deadline gRPC may time a call out, since its clock is not ours. A judgement."""
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 1.0
"""The range of the backoff between retries. A judgement: prompt recovery against needless calls."""
_ENDED_IN_TIME: weakref.WeakSet[object] = weakref.WeakSet()
"""The calls that were seen to end before their own deadlines. See `_note_ending`."""


_ERRORS = {
    kind.status: kind for kind in vars(errors).values() if isinstance(kind, type) and issubclass(kind, Error)
}
"""The error class for each gRPC status name."""


class Channel:
    """Makes calls to one master, with requests and responses as serialized bytes.

    A channel may reach another process by a fork or a pickle. It connects afresh there when it is first used.

    Attributes:
        address: The master's HOST:PORT.
        raise_if_ended: For a master that nobody will restart, a function that raises if it has ended.
        _by_process: The gRPC channel of each process, by process id. A process uses only its own.
        _local_connections_by_process: The local sockets of each process, by process id.
        _proxy: The URL of the proxy that calls go through, or None if they go directly.
        _reached: Whether the master has ever answered a unary call.
        _revision: The revision that the master last reported. It is 0 at first and after the master is lost,
            since the master that comes back may be another version.
    """

    def __init__(self, address: str, security: Security, server_name: str | None) -> None:
        self.address = address
        self.raise_if_ended: Callable[[], None] | None = None
        self._security = security
        self._server_name = server_name
        self._by_process: dict[int, grpc.Channel] = {}
        self._local_connections_by_process: dict[int, MasterConnections] = {}
        self._proxy: str | None = None
        self._reached = False
        self._revision = 0
        self._closed = False
        # Make the gRPC channel now, while the certificate files are known to exist. If gRPC is unusable after
        # a fork, leave the error to the first call: a process pool reruns a failing initializer for ever.
        if forks.can_call():
            with forks.calling():
                self._connection()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_by_process": {}, "_local_connections_by_process": {}, "_reached": False}

    def close(self) -> None:
        """End every call that this process has open on the channel, and refuse new ones."""
        self._closed = True
        if channel := self._by_process.get(os.getpid()):
            with forks.calling():
                channel.close()
        self._local_connections().close()

    def unary(self, name: str, request: bytes, seconds: float) -> bytes:
        """Make a call with one request and one response, and return the response.

        A master that has never been reached is tried directly, and then through the proxy that the
        environment names. If the proxy works, later calls use it too.
        """
        until = time.monotonic() + seconds
        try:
            return self._unary(name, request, seconds)
        except UnavailableError as error:
            self.check_own_master()
            if self._reached or self._proxy or not (proxy := proxies.for_address(self.address)):
                raise
            directly = str(error)
        self._go_through(proxy)
        try:
            return self._unary(name, request, max(until - time.monotonic(), 1e-6))
        except UnavailableError as error:
            self._go_through(None)
            raise UnavailableError(f"{directly}. {error}") from None

    def check_own_master(self) -> None:
        """Raise `UnavailableError` if the master is one that nobody will restart, and it has ended."""
        if self.raise_if_ended and not self._closed:
            self.raise_if_ended()

    def _go_through(self, proxy: str | None) -> None:
        """Send later calls through `proxy`, or directly if that is None."""
        self._proxy = proxy
        self._by_process.pop(os.getpid(), None)  # not closed: another thread's call may still be on it

    def _unary(self, name: str, request: bytes, seconds: float) -> bytes:
        with forks.calling():
            # gRPC's blocking unary call cannot be cancelled. A stream of one is the same on the wire.
            call = self._start(name, request, seconds)
            try:
                with self.translating():
                    responses: list[bytes] = list(itertools.islice(call, 2))
            finally:
                call.cancel()
        if len(responses) != 1:
            raise self._no_master()
        self._reached = True
        return responses[0]

    def status(self, seconds: float, *, invite: bool = False) -> GetStatusResponse:
        """Ask for the master's status, with no retry, and note its revision.

        The master is asked to leave out the stored matrices, which may be many. With `invite`, it is also
        asked for an invitation to its local socket.
        """
        request = GetStatusRequest(invite=invite, omit_matrices=True).SerializeToString()
        status = GetStatusResponse.FromString(self.unary("GetStatus", request, seconds))
        self._revision = status.revision
        return status

    def revision(self, seconds: float) -> int:
        """Return the master's revision. Ask the master unless it is known to have the latest."""
        return self._revision if self._revision >= _LATEST_REVISION else self.status(seconds).revision

    def require(self, revision: int, feature: str, seconds: float) -> None:
        """Raise `InvalidArgumentError`, naming `feature`, if the master is older than `revision`."""
        if self._revision < revision and self.revision(seconds) < revision:
            raise InvalidArgumentError(f"the master at {self.address} is too old for {feature}: upgrade it")

    def local(self, until: float) -> contextlib.AbstractContextManager[MasterConnection | None]:
        """Return a context that holds a local socket for one job, or None if the job must go by gRPC."""

        def invite() -> Invitation:
            return self.status(max(until - time.monotonic(), 1e-6), invite=True).invitation

        return self._local_connections().hold(invite)

    def local_responses(
        self,
        connection: MasterConnection,
        request: bytes,
        until: float,
        meanwhile: Callable[[], bool],
        *,
        on_loan: bool,
    ) -> Generator[bytes, None, None]:
        """Make a Multiply call on a local socket, and yield its responses.

        Args:
            meanwhile: Does a little other work while a response is awaited, and returns whether it did any.
                While it does, the socket is polled and not waited on.
            on_loan: Whether the job has borrowed a region of shared memory, which is returned if it succeeds.

        Raises:
            ConnectionLostError: The socket closed, or the master sent something unexpected.
        """
        until += _DEADLINE_GRACE_SECONDS
        with cancellation.attached(connection.hang_up):
            connection.send(Note(request=request), until)
            while (note := self._next_note(connection, until, meanwhile)).HasField("response"):
                yield note.response
        if not note.HasField("outcome"):
            raise ConnectionLostError
        connection.finish(give_back=on_loan and not note.outcome.status)
        if note.outcome.status:
            raise self._translate(printable(note.outcome.status, 40), printable(note.outcome.details, 2000))

    def responses(
        self, name: str, requests: Iterator[bytes] | bytes, seconds: float
    ) -> Generator[bytes, None, None]:
        """Make a gRPC call and yield its responses. Closing the generator cancels the call."""
        call = self.stream(name, requests, seconds)
        try:
            with self.translating():
                yield from iter(call.__next__, None)
        finally:
            call.cancel()

    def stream(self, name: str, requests: Iterator[bytes] | bytes, seconds: float | None) -> Any:
        """Start a streaming call and return it. If `seconds` is None, the call has no deadline.

        A single request can be given as bytes, which saves the thread that gRPC starts for an iterator.
        """
        return self._start(name, requests, None if seconds is None else seconds + _DEADLINE_GRACE_SECONDS)

    def hold(
        self, name: str, requests: Iterator[bytes], seconds: float, is_last: Callable[[bytes], bool]
    ) -> Any:
        """Start a call with no deadline, and return it, still open, once `is_last` accepts a response.

        That response must come within `seconds`. The master keeps an unnamed or pending matrix for as long as
        such a call stays open.
        """
        call = self.stream(name, requests, None)
        until = time.monotonic() + seconds
        timer = threading.Timer(seconds + _DEADLINE_GRACE_SECONDS, call.cancel)
        timer.start()
        try:
            while True:
                with self.translating():
                    if (response := next(call, None)) is None:
                        raise Error("the master ended the call without an answer")
                if is_last(response):
                    return call
        except BaseException as error:
            call.cancel()
            if isinstance(error, UnavailableError) and time.monotonic() > until:
                raise self._silence() from None
            raise
        finally:
            timer.cancel()

    def with_retries(self, attempt: Callable[[float], T], seconds: float, *, retry: bool) -> T:
        """Call `attempt` with the seconds that are left, and return its result.

        With `retry`, an attempt that raises `UnavailableError` is repeated until the deadline. A master that
        has never been reached is not waited for, and nor is one that nobody will restart.
        """
        with forks.calling():
            return self._with_retries(attempt, seconds, retry=retry)

    def _with_retries(self, attempt: Callable[[float], T], seconds: float, *, retry: bool) -> T:
        deadline = time.monotonic() + seconds
        if not self._reached:
            self.status(seconds)
        pause = _FIRST_PAUSE_SECONDS
        while True:
            try:
                return attempt(max(deadline - time.monotonic(), 1e-6))
            except UnavailableError as error:
                self.check_own_master()
                self._revision = 0
                self._local_connections().forget()
                left = deadline - time.monotonic()
                if not retry or not cancellation.pause(min(pause * random.uniform(0.5, 1), left)):
                    raise
                if time.monotonic() >= deadline:
                    raise UnavailableError(
                        f"{error}; it was not back by the deadline, {seconds:g} s"
                    ) from None
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    @contextlib.contextmanager
    def translating(self) -> Iterator[None]:
        """Turn gRPC's errors inside a `with` block into rkrp's errors."""
        try:
            yield
        except grpc.RpcError as error:
            # The error is the call itself, so its traceback would hold the caller's matrices in a cycle.
            error.__traceback__ = None
            status = error.code().name
            if status == "DEADLINE_EXCEEDED" and not _ended_in_time(error):
                raise self._silence() from None
            raise self._translate(status, printable(error.details() or "", 2000)) from None
        except ValueError:
            if self._closed:
                raise Error("the client is closed") from None
            raise

    def _next_note(self, connection: MasterConnection, until: float, meanwhile: Callable[[], bool]) -> Note:
        """Wait for the master's next message on a local socket, checking now and then that it is alive."""
        while True:
            busy = meanwhile()
            if note := connection.receive(
                0 if busy else min(until, time.monotonic() + _LIVENESS_CHECK_SECONDS)
            ):
                return note
            if (left := until - time.monotonic()) <= 0:
                raise self._silence()
            if not busy:
                self.status(left)

    def _local_connections(self) -> MasterConnections:
        return self._local_connections_by_process.get(
            os.getpid()
        ) or self._local_connections_by_process.setdefault(os.getpid(), MasterConnections())

    def _connection(self) -> grpc.Channel:
        """Return this process's gRPC channel, which is made on first use."""
        if (process := os.getpid()) not in self._by_process and not self._closed:
            try:
                channel = forks.own(self._security.channel(self.address, self._server_name, self._proxy))
            except OSError as error:
                raise InvalidArgumentError(f"cannot read {error.filename}: {error.strerror}") from None
            return self._by_process.setdefault(
                process, channel
            )  # with no lock, which a fork could leave held
        if self._closed:
            raise Error("the client is closed")
        return self._by_process[process]

    def _start(self, name: str, requests: Iterator[bytes] | bytes, timeout: float | None) -> Any:
        """Start a gRPC call, and register it with the handling of forks and of cancellation."""
        with forks.calling(), self.translating():
            channel = self._connection()
            kind = channel.unary_stream if isinstance(requests, bytes) else channel.stream_stream
            method: Any = kind(f"{_SERVICE}/{name}")
            call = method(requests, timeout=timeout, metadata=self._security.metadata)
            forks.own_call(call, channel)
        call.add_done_callback(_note_ending)
        cancellation.attach(call.cancel)
        return call

    def _translate(self, status: str, details: str) -> Error:
        """Return the error to raise for a gRPC status name and its details."""
        if self._closed:
            return Error("the client is closed")
        # The master never sends UNKNOWN, which is one of gRPC's names for a broken connection.
        if status in ("UNAVAILABLE", "CANCELLED", "UNKNOWN"):
            cause = details.rpartition("last error: ")[2].removeprefix("UNKNOWN: ")
            if self._reached:
                return UnavailableError(f"lost the master at {self.address}: {cause}")
            if self._proxy:
                return UnavailableError(f"The proxy at {proxies.shown(self._proxy)} failed too: {cause}")
            cause = unreachable.explain(self.address, cause, secure=bool(self._security.ca))
            return UnavailableError(f"cannot reach a master at {self.address}: {cause}")
        if status == "UNIMPLEMENTED":
            return self._no_master()
        return _ERRORS[status](details) if status in _ERRORS else Error(f"{status}: {details}")

    def _no_master(self) -> Error:
        return UnavailableError(f"the server at {self.address} is not an rkrp master")

    def _silence(self) -> Error:
        return DeadlineError(f"the deadline passed with no word from the master at {self.address}")


def _ended_in_time(call: Any) -> bool:
    """Return whether a call ended before its own deadline.

    If so, a DEADLINE_EXCEEDED status came from the master, about the job. gRPC gives the same status when the
    call's own time runs out.
    """
    left = call.time_remaining()
    return left is None or left > _CLOCK_SLACK_SECONDS or call in _ENDED_IN_TIME


def _note_ending(call: Any) -> None:
    """Record, as a call ends, whether it ended in time.

    The caller may be busy in a progress callback, and look at the call only after its time has run out.
    """
    if _ended_in_time(call):
        _ENDED_IN_TIME.add(call)


def checked_address(address: str) -> str:
    """Return the address, or raise `InvalidArgumentError` if it is not HOST:PORT."""
    try:
        addresses.split(address)
    except ValueError as error:
        raise InvalidArgumentError(str(error)) from None
    return address
