"""The server's end of a call that is a header and then bulk bytes, and the errors of such calls.

A handler reads the `header`, says with `expect` how many bytes it promises, reads those with `fill`, and
checks with `finish` that no more follow. The bytes are counted because a cancelled upload looks like a clean
end of the stream. Every read and write has a time limit, so a stalled caller cannot hold a handler.
"""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, Generic, Protocol, TypeVar

import grpc
import numpy as np
from google.protobuf.message import Message
from numpy.typing import NDArray

from rkrp_proto.framing import parse
from rkrp_proto.refusal import Refusal
from rkrp_runtime.logs import printable

M = TypeVar("M", bound=Message)


async def copy_chunk(target: NDArray[np.uint8], at: int, chunk: memoryview, *, may_block: bool) -> None:
    """Write a chunk into `target` at offset `at`. If that `may_block`, as a mapped file can, use a thread."""
    copy = (target[at : at + len(chunk)], np.frombuffer(chunk, np.uint8))
    if may_block:
        await asyncio.to_thread(np.copyto, *copy)
    else:
        np.copyto(*copy)


@contextlib.contextmanager
def refusals() -> Iterator[None]:
    """Raise the failure of an asynchronous call as a `Refusal`."""
    try:
        yield
    except grpc.aio.AioRpcError as error:
        raise Refusal(error.code().name, printable(error.details() or "", 300)) from None
    except asyncio.CancelledError:
        # gRPC raises this for a call that was cancelled, too, and then nobody has cancelled us.
        if (current := asyncio.current_task()) and not current.cancelling():
            raise Refusal("UNAVAILABLE", "the call was cancelled") from None
        raise


class Call(Protocol):
    """The part of a gRPC call's context that a `Stream` uses. A call on a local socket provides it too."""

    async def read(self) -> Any: ...

    async def write(self, message: bytes, /) -> None: ...


class Stream(Generic[M]):
    """Reads one call's requests, which are of one type, and writes its responses, as wire bytes.

    Its methods raise `Refusal` if the caller breaks the protocol, or stalls for `stall_seconds`.

    Attributes:
        received_bytes: How many bytes `fill` has delivered so far.
        _unread: The rest of the latest chunk, which the next `fill` starts with.
        _expected_bytes: How many bytes the header promised. It is used only in error messages.
        _writing: Held during a write, since gRPC allows only one at a time on a call.
    """

    def __init__(self, context: Call, request_type: type[M], stall_seconds: float) -> None:
        self._context = context
        self._request_type = request_type
        self._stall_seconds = stall_seconds
        self._unread = memoryview(b"")
        self._expected_bytes = 0
        self._writing = asyncio.Lock()
        self.received_bytes = 0

    async def header(self, field: str = "", which: str = "first") -> M:
        """Read and return a message that is not a chunk, and that must have `field` if one is named.

        `which` is the error message's word for its position in the stream.
        """
        wanted = field or self._request_type.__name__
        first = await self._read(f"send a {wanted}")
        if first is None or isinstance(first, memoryview) or (field and not first.HasField(field)):
            raise Refusal("INVALID_ARGUMENT", f"the {which} message must be a {wanted}")
        return first

    def expect(self, total_bytes: int, first: bytes = b"") -> None:
        """Record how many bytes the header promises. `first` holds any that came inside the header itself."""
        self._expected_bytes = total_bytes
        self._unread = memoryview(first)

    async def fill(
        self,
        target: NDArray[np.uint8],
        *,
        may_block: bool = False,
        on_filled: Callable[[int], None] = lambda _count: None,
    ) -> None:
        """Fill `target` with the next bytes, calling `on_filled` with the size of each piece that is written.

        If writing to `target` `may_block`, that is done in a thread.
        """
        filled = 0
        while filled < len(target):
            if not self._unread and not await self._read_chunk("send its next chunk"):
                raise Refusal(
                    "INVALID_ARGUMENT",
                    f"the upload is truncated: it ended after {self.received_bytes:,} "
                    f"of the {self._expected_bytes:,} bytes that its header promised",
                )
            count = min(len(self._unread), len(target) - filled)
            await copy_chunk(target, filled, self._unread[:count], may_block=may_block)
            self._unread = self._unread[count:]
            self.received_bytes += count
            filled += count
            on_filled(count)

    async def finish(self) -> None:
        """Wait for the caller to close its side. Raises `Refusal` if any bytes are left unread."""
        if self._unread or await self._read_chunk("close its side of the stream"):
            raise Refusal(
                "INVALID_ARGUMENT",
                f"the upload is too long: it goes on past the {self._expected_bytes:,} bytes "
                "that its header promised",
            )
        self._unread = memoryview(b"")  # an empty view still holds its chunk

    async def write(self, message: Message | bytes) -> None:
        """Send one message. Several writers take turns."""
        try:
            async with asyncio.timeout(self._stall_seconds), self._writing:
                await self._context.write(
                    message if isinstance(message, bytes) else message.SerializeToString()
                )
        except TimeoutError:
            raise self._stalled("read the response") from None
        except grpc.aio.BaseError:
            raise Refusal("CANCELLED", "the caller has gone") from None

    async def _read_chunk(self, purpose: str) -> bool:
        """Wait for more bytes, and return False at the end. Empty chunks do not put off the stall limit."""
        since = asyncio.get_running_loop().time()
        while (part := await self._read(purpose, since)) is not None:
            if not isinstance(part, memoryview):
                raise Refusal("INVALID_ARGUMENT", "every message after the first must be a chunk")
            if part:
                self._unread = part
                return True
        return False

    async def _read(self, purpose: str, since: float | None = None) -> M | memoryview | None:
        """Return the next message or chunk, or None at the end of the stream.

        The stall limit counts from `since`, or else from now. `purpose` completes the error "it did not ...".
        """
        since = asyncio.get_running_loop().time() if since is None else since
        try:
            async with asyncio.timeout_at(since + self._stall_seconds):
                wire = await self._context.read()
        except TimeoutError:
            raise self._stalled(purpose) from None
        return parse(wire, self._request_type) if isinstance(wire, bytes) else None

    def _stalled(self, purpose: str) -> Refusal:
        return Refusal(
            "DEADLINE_EXCEEDED", f"the caller stalled: it did not {purpose} within {self._stall_seconds:g} s"
        )
