"""Writing to an open descriptor so that every byte arrives, or an error is raised.

The system may take only part of a write, as at a size limit or on a full disk, or none, as a non-blocking
pipe does when it is full. Python's unbuffered text streams then drop the rest and say nothing.
"""

import io
import os
import select
from typing import IO, Any

STANDARD_INPUT, STANDARD_OUTPUT, STANDARD_ERROR = "/dev/stdin", "/dev/stdout", "/dev/stderr"
"""The paths that stand for the standard streams, even on a system that has no such files."""


class WriteError(OSError):
    """A write to a descriptor failed. `filename` is the descriptor's name for error messages."""


class WholeWriter(io.RawIOBase):
    """An unbuffered binary stream that writes every byte or raises. It never closes its descriptor."""

    def __init__(self, descriptor: int, name: str) -> None:
        self._descriptor = descriptor
        self.name = name

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest:
            try:
                rest = rest[os.write(self._descriptor, rest) :]
            except BlockingIOError:
                select.select([], [self._descriptor], [])
            except BrokenPipeError:
                raise
            except OSError as error:
                raise WriteError(error.errno, error.strerror, self.name) from None
        return len(whole)

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)


def whole_text(stream: IO[str], name: str) -> IO[str]:
    """Return a text stream that writes to the same descriptor as `stream`, through a `WholeWriter`.

    A stream that is not a plain text wrapper of a file, buffered or not, is returned as it is. `name` is what
    errors call the stream.
    """
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    if not isinstance(getattr(stream.buffer, "raw", stream.buffer), io.FileIO):
        return stream
    stream.flush()
    writer: Any = WholeWriter(stream.fileno(), name)
    return io.TextIOWrapper(writer, stream.encoding, stream.errors, write_through=True)
