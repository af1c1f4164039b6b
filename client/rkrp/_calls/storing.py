"""One attempt at each of the calls for stored matrices. Each takes the seconds that are left last."""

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
_STREAMED_STATUS_REVISION = 4


def checked_name(name: object) -> str:
    """The master checks the rest."""
    if not (isinstance(name, str) and name and name.isprintable()):
        raise InvalidArgumentError(f"a name must be printable text, and not empty, not {name!r}")
    return name


def store(
    channel: Channel, upload: Upload, code: Code, name: str, seconds: float, *, retry: bool
) -> tuple[pb.StoredMatrix, Any]:
    """Also returns the call, which a matrix with no name lasts as long as."""
    channel.require(*(_NAMES if name else needs_for(code)), seconds)
    upload.suit(lambda: channel.revision(seconds))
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
    """The matrix with a name."""
    channel.require(*_NAMES, seconds)
    request = pb.OpenRequest(name=name).SerializeToString()
    return pb.OpenResponse.FromString(channel.unary("Open", request, seconds)).stored


def delete(channel: Channel, name: str, stored_id: str, seconds: float, *, retry: bool) -> None:
    """Drop it, unless an id is given that is not its own."""
    channel.require(*_NAMES, seconds)
    commits.delete(channel, name, stored_id, seconds, retry=retry)


def status(channel: Channel, seconds: float, listing_seconds: float) -> pb.GetStatusResponse:
    """Return the whole status. Listing the matrices, which may be slow, has `listing_seconds` more."""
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
    """Fill an array with a matrix's entries. With none, return a sparse matrix."""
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
