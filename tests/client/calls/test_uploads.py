"""Requests that the Python client would never send, from the generated stubs."""

import grpc
import numpy as np
import pytest

from rkrp_proto.v1.master_pb2 import Job, MultiplyRequest
from rkrp_proto.v1.master_pb2_grpc import MasterServiceStub
from rkrp_proto.v1.matrix_pb2 import Matrix


def multiply(cluster, b_rows, entries):
    job = Job(a=Matrix(rows=2, cols=3, streamed=True), b=Matrix(rows=b_rows, cols=1, streamed=True))
    data = np.arange(entries, dtype="<f8").tobytes()
    chunks = (MultiplyRequest(chunk=data[at : at + 5]) for at in range(0, len(data), 5))
    with grpc.insecure_channel(cluster.address, [("grpc.enable_http_proxy", 0)]) as channel:
        metadata = [("authorization", f"Bearer {cluster.token}")]
        requests = iter([MultiplyRequest(job=job), *chunks])
        responses = MasterServiceStub(channel).Multiply(requests, metadata=metadata, timeout=60)
        return np.frombuffer(b"".join(response.chunk for response in responses), "<f8").tolist()


@pytest.mark.parametrize(
    ("b_rows", "entries", "cause"),
    [
        (3, 8, "truncated: it ended after 64 of the 72 bytes"),
        (3, 10, "too long: it goes on past the 72 bytes"),
        (4, 10, "a has 3 columns and b has 4 rows"),
    ],
)
def test_a_bad_upload_names_its_cause_and_the_master_serves_on(cluster, b_rows, entries, cause):
    with pytest.raises(grpc.RpcError) as caught:
        multiply(cluster, b_rows, entries)
    assert caught.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert cause in caught.value.details()
    assert multiply(cluster, 3, 9) == [23, 86]
