"""Calls made message by message, as a client in another language would make them."""

import queue

import grpc

from rkrp_proto.v1 import master_pb2, worker_pb2
from rkrp_proto.v1.matrix_pb2 import Matrix

METHODS = {
    method.name: f"/{service.full_name}/{method.name}"
    for module in (master_pb2, worker_pb2)
    for service in module.DESCRIPTOR.services_by_name.values()
    for method in service.methods
} | {
    "Health": "/grpc.health.v1.Health/Check",
    "Reflection": "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
}
_OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.http2.bdp_probe", 0), ("grpc.use_local_subchannel_pool", 1)]


class Call:
    """Its side of the stream stays open until `finish`, and it reads only when told to."""

    def __init__(self, method, metadata, messages):
        self._requests = queue.SimpleQueue()
        self.send(*messages)
        self._call = method(iter(self._requests.get, None), metadata=metadata, timeout=120)

    def send(self, *messages):
        for message in messages:
            self._requests.put(message if isinstance(message, bytes) else message.SerializeToString())
        return self

    def finish(self):
        self._requests.put(None)
        return self

    def read(self):
        return next(self._call)

    def cancel(self):
        self._call.cancel()
        self.finish()

    def status(self, lasting=False):
        """Read to the end. Return the status's name, and keep `responses` and `details`.

        A `lasting` call never ends well by itself, so its first response counts as OK.
        """
        self.responses, self.details = [], ""
        try:
            for response in self._call:
                self.responses.append(response)
                if lasting:
                    self.cancel()
                    return "OK"
        except grpc.RpcError:
            pass
        self.finish()
        self.details = self._call.details()
        assert self.details != "Deadline Exceeded", "the server never answered"
        return self._call.code().name


class Peer:
    """A connection to a master or a worker."""

    def __init__(self, address, token=None, credentials=None):
        if credentials:
            self._channel = grpc.secure_channel(address, credentials, _OPTIONS)
        else:
            self._channel = grpc.insecure_channel(address, _OPTIONS)
        self._metadata = [("authorization", f"Bearer {token}")] if token is not None else []
        self._calls = []

    def call(self, name, *messages):
        self._calls.append(Call(self._channel.stream_stream(METHODS[name]), self._metadata, messages))
        return self._calls[-1]

    def heartbeat(self):
        return worker_pb2.HeartbeatResponse.FromString(self.call("Heartbeat", b"").finish().read())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for call in self._calls:
            call.cancel()
        self._channel.close()


def streamed(rows, cols, dtype="float64"):
    return Matrix(rows=rows, cols=cols, dtype=f"DTYPE_{dtype.upper()}", streamed=True)


def job(rows, inner, columns, dtype="float64", **fields):
    """The header of a job whose operands are to be streamed."""
    a, b = streamed(rows, inner, dtype), streamed(inner, columns, dtype)
    return master_pb2.MultiplyRequest(job=master_pb2.Job(a=a, b=b, **fields))


def store(rows, cols, dtype="float64", **fields):
    return master_pb2.StoreRequest(header=master_pb2.StoreHeader(a=streamed(rows, cols, dtype), **fields))


def task(rows, inner, columns, **fields):
    u, v = worker_pb2.Factor(rows=rows), worker_pb2.Factor(rows=columns)
    return worker_pb2.ComputeRequest(task=worker_pb2.Task(u=u, v=v, inner=inner, panel_depth=256, **fields))


def share(share_id, rows, inner):
    u = worker_pb2.Factor(rows=rows)
    return worker_pb2.KeepRequest(share=worker_pb2.Share(id=share_id, u=u, inner=inner, panel_depth=256))


def chunks(size):
    """That many zero bytes."""
    sizes = [min(size - at, 1 << 20) for at in range(0, size, 1 << 20)]
    return [master_pb2.MultiplyRequest(chunk=bytes(count)) for count in sizes]
