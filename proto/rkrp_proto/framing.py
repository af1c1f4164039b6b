"""Chunks, without protobuf's copies.

In every stream a chunk is field 15, of type bytes, and alone in its message. So the message is one tag
byte, a varint length and the data, which can be written and read around a buffer and is still protobuf.
"""

from collections.abc import Iterator
from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from rkrp_proto.refusal import Refusal

CHUNK_BYTES = 2 << 20
"""Large enough to hide the cost of a message. Larger ones fall out of cache, and gain nothing."""

INLINE_BYTES = 3 << 20
"""The most data that goes beside a header, within gRPC's default 4 MiB for a message."""

_TAG = 15 << 3 | 2
M = TypeVar("M", bound=Message)


def chunk_bytes(block_bytes: int) -> int:
    """For a block that may be passed on. Each worker in a chain holds it up for as long as a chunk takes."""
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
    """Return the data of a chunk, or any other message parsed."""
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
