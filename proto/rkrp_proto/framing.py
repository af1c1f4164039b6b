"""Writing and reading chunks, the messages that carry a matrix's bytes, without protobuf's copies.

In every stream a chunk is field 15, of type bytes, and alone in its message. So the message is one tag
byte, a varint length and the data, which can be written and read around a buffer and is still protobuf.
"""

from collections.abc import Iterator
from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from rkrp_proto.refusal import Refusal

CHUNK_BYTES = 2 << 20
"""The most data in one chunk. On loopback, chunks of 1 to 2 MiB were measured to be best.

That is large enough to hide the cost of a message. Larger ones fall out of cache, and gain nothing.
"""

INLINE_BYTES = 3 << 20
"""The most data that is sent in the same message as a header, within gRPC's default limit of 4 MiB."""

_TAG = 15 << 3 | 2
"""Protobuf's tag for field 15 with wire type 2, which means that a length follows."""
M = TypeVar("M", bound=Message)


def chunk_bytes(block_bytes: int) -> int:
    """Return the chunk size for a block that workers may relay to each other.

    Each worker in a chain delays the block for as long as one chunk takes. So a chunk is a sixteenth of the
    block, but at least 256 KiB and at most `CHUNK_BYTES`.
    """
    return min(max(block_bytes // 16, 1 << 18), CHUNK_BYTES)


def frame(data: memoryview | bytes) -> bytes:
    """Return the message whose only field is this chunk of bytes."""
    header = bytearray([_TAG])
    size = len(data)
    while size > 0x7F:
        header.append(size & 0x7F | 0x80)
        size >>= 7
    header.append(size)
    return b"".join((header, data))


def frames(data: memoryview) -> Iterator[bytes]:
    """Cut bytes into chunk messages of nearly equal size, none over `CHUNK_BYTES`."""
    count = -(-len(data) // CHUNK_BYTES)
    return (frame(data[len(data) * i // count : len(data) * (i + 1) // count]) for i in range(count))


def parse(wire: bytes, message_type: type[M]) -> M | memoryview:
    """Return a view of the data if the message is a chunk, and otherwise the parsed message.

    A chunk in any other encoding than `frame`'s goes through protobuf. Raise `Refusal` if the bytes are not a
    valid `message_type`.
    """
    if wire and wire[0] == _TAG:
        size = 0
        for at, byte in enumerate(wire[1:6]):
            size |= (byte & 0x7F) << 7 * at
            if byte < 0x80:
                if size == len(wire) - at - 2:
                    return memoryview(wire)[at + 2 :]
                break
    try:
        message = message_type.FromString(wire)
    except DecodeError:
        raise Refusal("INVALID_ARGUMENT", f"a message is not a valid {message_type.__name__}") from None
    for field, value in message.ListFields():
        if field.name == "chunk":
            return memoryview(value)
    return message
