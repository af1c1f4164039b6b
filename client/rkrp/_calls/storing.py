"""The calls for stored matrices: storing, finding, deleting, listing and reading them.

Each function makes one attempt. The last positional argument is the seconds that are left, so that a
`partial` of the function can be given to `Channel.with_retries`.
"""

import contextlib
from typing import Any

import numpy as np

from rkrp._calls import commits, forks
from rkrp._calls.channel import Channel
from rkrp._calls.download import Download
from rkrp._calls.request import needs_for
from rkrp._calls.upload import Upload
from rkrp._operands.lazy import Lazy
from rkrp_codes.code import Code
from rkrp_codes.errors import Error, InvalidArgumentError
from rkrp_codes.partition import Array
from rkrp_proto import dtypes, sparse
from rkrp_proto.framing import parse
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_proto.v1.matrix_pb2 import Matrix
from rkrp_runtime.code_messages import code_to_proto

_NAMES = (2, "named matrices")
"""The master revision that named matrices need, and the feature's name, as `Channel.require` takes them."""
_STREAMED_STATUS_REVISION = 4
"""The first master revision that has the StreamStatus call."""


def checked_name(name: object) -> str:
    """Return a matrix's name, or raise if it is empty or unprintable. The master checks its length."""
    if not (isinstance(name, str) and name and name.isprintable()):
        raise InvalidArgumentError(f"a name must be printable text, and not empty, not {name!r}")
    return name


def store(
    channel: Channel, upload: Upload, code: Code, name: str, seconds: float, *, retry: bool
) -> tuple[pb.StoredMatrix, Any]:
    """Upload and store a matrix, and return its description and the call.

    If `name` is empty, the matrix lasts as long as that call stays open.
    """
    channel.require(*(_NAMES if name else needs_for(code)), seconds)
    upload.adapt_to_revision(lambda: channel.revision(seconds))
    header = pb.StoreHeader(
        a=upload.headers[0],
        code=code_to_proto(code),
        deadline_seconds=seconds,
        name=name,
        await_commit=bool(name),
    )

    def prepare() -> tuple[pb.StoredMatrix, Any]:
        response, requests = pb.StoreResponse(), upload.messages(pb.StoreRequest(header=header))
        try:
            call = channel.hold("Store", requests, seconds, lambda wire: bool(response.MergeFromString(wire)))
        except Error as error:
            raise upload.error or error from None
        return response.stored, call

    return commits.store(channel, name, prepare, seconds, retry=retry)


def find(channel: Channel, name: str, seconds: float) -> pb.StoredMatrix:
    """Return the description of the matrix with this name, or raise `NotStoredError`."""
    channel.require(*_NAMES, seconds)
    request = pb.OpenRequest(name=name).SerializeToString()
    return pb.OpenResponse.FromString(channel.unary("Open", request, seconds)).stored


def delete(channel: Channel, name: str, stored_id: str, seconds: float, *, retry: bool) -> None:
    """Delete a named matrix. If `stored_id` is given and the name has another id, raise `NotStoredError`."""
    channel.require(*_NAMES, seconds)
    commits.delete(channel, name, stored_id, seconds, retry=retry)


def status(channel: Channel, seconds: float, listing_seconds: float) -> pb.GetStatusResponse:
    """Return the status with its stored matrices. Listing those may be slow, so it gets `listing_seconds`."""
    if (whole := channel.status(seconds)).revision < _STREAMED_STATUS_REVISION:
        return whole  # such a master always lists them
    whole.Clear()
    with (
        forks.calling(),
        contextlib.closing(channel.responses("StreamStatus", b"", listing_seconds)) as parts,
    ):
        for wire in parts:
            whole.MergeFrom(pb.StreamStatusResponse.FromString(wire).part)
    return whole


def read(channel: Channel, stored_id: str, target: Array | Lazy | None, seconds: float) -> Any:
    """Fill `target` with a dense stored matrix and return it. With no target, read a sparse one."""
    channel.require(2, "fetch", seconds)
    request, header, data = pb.ReadRequest(id=stored_id).SerializeToString(), Matrix(), bytearray()
    download = None if target is None else Download(target)
    with contextlib.closing(channel.responses("Read", request, seconds)) as responses:
        for wire in responses:
            if not isinstance(part := parse(wire, pb.ReadResponse), memoryview):
                header = part.matrix
                if download:
                    download.begin(header)
            elif download:
                download.add(part)
            else:
                data += part
    shape, dtype = (header.rows, header.cols), dtypes.to_numpy(header.dtype)
    if not (
        download.complete if download else len(data) == sparse.size_bytes(shape[0], header.nonzeros, dtype)
    ):
        raise Error("the master ended the call before it had sent the whole matrix")
    return (
        target
        if download
        else sparse.unpack(np.frombuffer(data, np.uint8), shape, header.nonzeros, dtype, copy=False)
    )
