"""Multiplies two large matrices with nothing but generated stubs, as a client in any language would.

    pip install grpcio-tools numpy
    mkdir stubs
    python -m grpc_tools.protoc -Iproto --python_out=stubs --grpc_python_out=stubs proto/rkrp_proto/v1/*.proto
    PYTHONPATH=stubs python examples/raw_grpc_client.py 127.0.0.1:50051

It sends RKRP_TOKEN if that is set. docs/grpc.md describes the protocol.
"""

import os
import sys
from collections.abc import Iterator

import grpc
import numpy as np
from numpy.typing import NDArray

from rkrp_proto.v1 import master_pb2, master_pb2_grpc, matrix_pb2, report_pb2

Array = NDArray[np.float64]

CHUNK_BYTES = 1 << 20
DEADLINE_SECONDS = 300


def requests(a: Array, b: Array) -> Iterator[master_pb2.MultiplyRequest]:
    """The job, then the bytes of a, then those of b."""
    a_header, b_header = (
        matrix_pb2.Matrix(rows=x.shape[0], cols=x.shape[1], dtype=matrix_pb2.DTYPE_FLOAT64, streamed=True)
        for x in (a, b)
    )
    yield master_pb2.MultiplyRequest(job=master_pb2.Job(a=a_header, b=b_header))
    for operand in (a, b):
        data = operand.astype("<f8", copy=False).tobytes(order="C")
        for start in range(0, len(data), CHUNK_BYTES):
            yield master_pb2.MultiplyRequest(chunk=data[start : start + CHUNK_BYTES])


def multiply(channel: grpc.Channel, a: Array, b: Array, token: str) -> tuple[Array, report_pb2.Report]:
    """Return a @ b and the report. Any status but OK raises `grpc.RpcError`."""
    stub = master_pb2_grpc.MasterServiceStub(channel)  # type: ignore[no-untyped-call]
    metadata = [("authorization", f"Bearer {token}")] if token else []
    data = bytearray()
    for response in stub.Multiply(requests(a, b), timeout=DEADLINE_SECONDS, metadata=metadata):
        match response.WhichOneof("part"):
            case "product":
                shape = (response.product.rows, response.product.cols)
            case "chunk":
                data += response.chunk
            case "report":
                report = response.report
    return np.frombuffer(data, "<f8").reshape(shape), report


def main(address: str = "127.0.0.1:50051") -> str | None:
    """Return what went wrong, if anything did."""
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((2048, 2048)), rng.standard_normal((2048, 1024))
    try:
        with grpc.insecure_channel(address) as channel:
            product, report = multiply(channel, a, b, os.environ.get("RKRP_TOKEN", ""))
    except grpc.RpcError as error:
        return f"{error.code().name}: {error.details()}"

    norms = np.outer(np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=0))
    worst = np.max(np.abs(product - a @ b) / norms)
    print(f"sent {report.bytes_from_client >> 20} MiB, received {product.nbytes >> 20} MiB")
    print(f"{len(report.tasks)} tasks, {report.recovered_blocks} blocks decoded, largest error {worst:.1e}")
    return None if worst <= report.tolerance else "the product is wrong"


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:2]))
