"""A client's connection to its master: credentials, retries, and statuses as errors."""

import contextlib
import random
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import grpc

from rkrp._calls import cancellation
from rkrp_codes import errors
from rkrp_codes.errors import DeadlineError, Error, InvalidArgumentError, UnavailableError
from rkrp_proto.v1.master_pb2 import GetStatusResponse
from rkrp_runtime import addresses
from rkrp_runtime.logs import printable
from rkrp_runtime.security import Security

T = TypeVar("T")

_SERVICE = "/rkrp.v1.MasterService"
_ERRORS = {
    kind.status: kind for kind in vars(errors).values() if isinstance(kind, type) and issubclass(kind, Error)
}
_LATER_SECONDS = 1.0
"""The call's deadline comes this much after the job's, so that the master's explanation arrives first."""
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 1.0


class Channel:
    """Makes calls to one master, with requests and responses as wire bytes."""

    def __init__(self, address: str, security: Security, server_name: str | None) -> None:
        self.address = address
        self._channel = security.channel(address, server_name)
        self._metadata = security.metadata
        self._secure = bool(security.ca)
        self._reached = False
        self._closed = False

    def close(self) -> None:
        """End every call."""
        self._closed = True
        self._channel.close()

    def unary(self, name: str, request: bytes, seconds: float) -> bytes:
        """Make a short call, once."""
        with self.translating():
            method: Any = self._channel.unary_unary(f"{_SERVICE}/{name}")
            response: bytes = method(request, timeout=seconds, metadata=self._metadata)
        self._reached = True
        return response

    def status(self, seconds: float) -> GetStatusResponse:
        """Ask for the status, once."""
        return GetStatusResponse.FromString(self.unary("GetStatus", b"", seconds))

    def stream(self, name: str, requests: Iterator[bytes] | bytes, seconds: float | None) -> Any:
        """Start a call. A lone request is sent without the thread that gRPC starts for an iterator."""
        kind = self._channel.unary_stream if isinstance(requests, bytes) else self._channel.stream_stream
        with self.translating():
            method: Any = kind(f"{_SERVICE}/{name}")
            timeout = None if seconds is None else seconds + _LATER_SECONDS
            call = method(requests, timeout=timeout, metadata=self._metadata)
        cancellation.attach(call)
        return call

    def hold(self, name: str, requests: Iterator[bytes], seconds: float) -> tuple[bytes, Any]:
        """Start a call with no end, and return its first response, which must come in time, and the call."""
        call = self.stream(name, requests, None)
        until = time.monotonic() + seconds
        timer = threading.Timer(seconds + _LATER_SECONDS, call.cancel)
        timer.start()
        try:
            with self.translating():
                if (response := next(call, None)) is None:
                    raise Error("the master ended the call without an answer")
        except BaseException as error:
            call.cancel()
            if isinstance(error, UnavailableError) and time.monotonic() > until:
                raise self._translate("DEADLINE_EXCEEDED", "deadline exceeded") from None
            raise
        finally:
            timer.cancel()
        return response, call

    def persist(self, attempt: Callable[[float], T], seconds: float, *, retry: bool) -> T:
        """Call `attempt` with the seconds left, and again for as long as a master that we knew is away."""
        deadline = time.monotonic() + seconds
        if not self._reached:
            self.status(seconds)
        pause = _FIRST_PAUSE_SECONDS
        while True:
            try:
                return attempt(max(deadline - time.monotonic(), 1e-6))
            except UnavailableError as error:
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
        """Raise gRPC's errors as ours."""
        try:
            yield
        except grpc.RpcError as error:
            # The error is the call itself, so its traceback would hold the caller's matrices in a cycle.
            error.__traceback__ = None
            raise self._translate(error.code().name, printable(error.details() or "", 2000)) from None
        except ValueError:
            if self._closed:
                raise Error("the client is closed") from None
            raise

    def _translate(self, status: str, details: str) -> Error:
        if self._closed:
            return Error("the client is closed")
        # The master never sends UNKNOWN. Its own messages may quote gRPC's words about a lost worker.
        if status in ("UNAVAILABLE", "CANCELLED") or (status == "UNKNOWN" and "Stream removed" in details):
            cause = details.rpartition("last error: ")[2].removeprefix("UNKNOWN: ")
            if self._reached:
                return UnavailableError(f"lost the master at {self.address}: {cause}")
            hint = ""
            if not self._secure and ("closed" in cause.lower() or "reset" in cause.lower()):
                hint = " (if it uses TLS, give its certificate authority)"
            elif self._secure and "refused" not in cause.lower():
                hint = (
                    " (check that it uses TLS, its name and authority, and whether it needs our certificate)"
                )
            return UnavailableError(f"cannot reach a master at {self.address}: {cause}{hint}")
        if status == "UNIMPLEMENTED":
            return UnavailableError(f"the server at {self.address} is not an rkrp master")
        if status == "DEADLINE_EXCEEDED" and details.lower() == "deadline exceeded":
            return DeadlineError(f"the deadline passed with no word from the master at {self.address}")
        return _ERRORS[status](details) if status in _ERRORS else Error(f"{status}: {details}")


def checked_address(address: str) -> str:
    """Raises unless it is HOST:PORT."""
    try:
        addresses.split(address)
    except ValueError as error:
        raise InvalidArgumentError(str(error)) from None
    return address
