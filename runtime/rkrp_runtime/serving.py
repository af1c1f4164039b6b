"""Running a server: listening, health, reflection, clean statuses, and draining on a signal."""

import asyncio
import contextlib
import gc
import logging
import math
import signal
import socket
import traceback
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from rkrp_proto.refusal import Refusal
from rkrp_runtime import addresses, defaults, options
from rkrp_runtime.logs import log
from rkrp_runtime.security import Security, TokenGuard

Context = grpc.aio.ServicerContext[Any, Any]
Method = Callable[[Context], Awaitable[None]]

_DETAILS_BYTES = 2000
"""The longest error text that is sent with a status. It travels as metadata, which peers refuse beyond 8 KiB,
and escaping can triple it."""

# These values are judgements, not measured optima.
_FLUSH_SECONDS = 2.0
"""How long a drained server waits for the last messages of its finished calls to reach their callers."""
_CUT_OFF_SECONDS = 0.2
"""How long calls get if draining did not finish, and how long gRPC then gets to stop."""
_OBJECTS_BETWEEN_COLLECTIONS = 5000
"""The garbage collector's first threshold. It is above Python's default, so that collections are rarer."""


class ListenError(OSError):
    """The address cannot be listened on."""


@dataclass(frozen=True)
class Endpoint:
    """Where and how a server listens.

    Attributes:
        listen: The address, as HOST:PORT. Port 0 takes any free one.
        drain_seconds: How long running work may take to finish after SIGTERM.
        on_listening: A function that is called with the bound address once the server takes calls.
        shared_memory: Whether to use shared memory with peers on this host.
        socket_folder: The folder in which a master finds the local sockets of workers in other containers.
    """

    listen: str
    security: Security = field(default_factory=Security)
    drain_seconds: float = defaults.DRAIN_SECONDS
    on_listening: Callable[[str], None] = lambda _address: None
    shared_memory: bool = True
    socket_folder: Path | None = None


class Server:
    """A gRPC server for one service, with health and reflection beside it.

    Every method gets its call's context and reads and writes wire bytes, unary methods too. So rkrp, and not
    gRPC, answers a message that does not parse, and chunks need no copy through protobuf.

    Making one binds the address, and raises `ListenError` if that fails. A small `budget_bytes` of
    memory limits what gRPC buffers for each call.

    Attributes:
        address: The HOST:PORT that is bound, with the real port if port 0 was asked for.
    """

    def __init__(
        self, endpoint: Endpoint, service: str, methods: Mapping[str, Method], budget_bytes: float = math.inf
    ) -> None:
        self._endpoint = endpoint
        self._service = service
        token = endpoint.security.token
        self._server = grpc.aio.server(
            options=options.server(budget_bytes), interceptors=[TokenGuard(token)] if token else []
        )
        handlers: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            name: grpc.stream_stream_rpc_method_handler(_with_clean_status(method))
            for name, method in methods.items()
        }
        self._server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, handlers)])
        self._health = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        names = [service, health.SERVICE_NAME, reflection.SERVICE_NAME]
        reflection.enable_server_reflection(names, self._server)
        self.address = self._bind()
        self._signalled = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._signalled.set)

    async def set_health(self, *, can_work: bool) -> None:
        """Report whether the service can do work. The unnamed service says only that the process is up."""
        statuses = health_pb2.HealthCheckResponse
        await self._health.set(self._service, statuses.SERVING if can_work else statuses.NOT_SERVING)

    async def run(self, drain: Callable[[], Awaitable[None]]) -> None:
        """Serve until SIGTERM or SIGINT, then wait up to `drain_seconds` for `drain`, and stop.

        A second signal cuts the wait short.
        """
        # What is loaded by now is kept for good, so the collector need not look at it between tasks.
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        await self._server.start()
        log("listening", service=self._service, address=self.address)
        self._endpoint.on_listening(self.address)
        await self._signalled.wait()
        self._signalled.clear()
        log("draining", seconds=self._endpoint.drain_seconds)
        waits = [asyncio.ensure_future(drain()), asyncio.ensure_future(self._signalled.wait())]
        await self._health.enter_graceful_shutdown()
        await asyncio.wait(waits, timeout=self._endpoint.drain_seconds, return_when=asyncio.FIRST_COMPLETED)
        drained = waits[0].done()
        for wait in waits:
            wait.cancel()
        grace = _FLUSH_SECONDS if drained else _CUT_OFF_SECONDS
        # A frozen peer must not hold up the exit.
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._server.stop(grace), grace + _CUT_OFF_SECONDS)
        log("stopped", drained=drained)

    def _bind(self) -> str:
        """Bind the endpoint's address and return it. Warn if it is open to the network and unprotected."""
        listen, security = self._endpoint.listen, self._endpoint.security
        host, port = addresses.split(listen)
        credentials = security.server_credentials()
        try:
            _try_binding(host, port)
            if credentials:
                port = self._server.add_secure_port(listen, credentials)
            else:
                port = self._server.add_insecure_port(listen)
        except (OSError, RuntimeError, UnicodeError) as error:
            raise ListenError(f"cannot listen on {listen}: {getattr(error, 'strerror', error)}") from None
        if not (addresses.is_loopback(host) or credentials or security.token):
            log(
                "listening beyond loopback with neither a token nor TLS, so anyone who can reach this port "
                "can use it; set RKRP_TOKEN, or use mutual TLS (--tls-cert, --tls-key, --tls-client-ca)",
                level=logging.WARNING,
                address=listen,
            )
        return addresses.join(host, port)


def _try_binding(host: str, port: int) -> None:
    """Raise the system's own reason if the address is not free. gRPC gives none."""
    found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    family, kind, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    with socket.socket(family, kind) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        probe.bind(address)


def status_of(error: BaseException) -> tuple[str, str]:
    """Return the name of the gRPC status and the details that a caller gets for an error.

    An error that was not foreseen is also logged.
    """
    if isinstance(error, Refusal):
        status, details = error.status, str(error)
    elif isinstance(error, MemoryError):
        status, details = "RESOURCE_EXHAUSTED", "the server ran out of memory"
    else:
        log("internal error", level=logging.ERROR, traceback="".join(traceback.format_exception(error)))
        status, details = "INTERNAL", f"a fault in rkrp, which the server has logged: {error!r}"
    return status, details.encode(errors="replace")[:_DETAILS_BYTES].decode(errors="ignore")


def _with_clean_status(method: Method) -> Callable[[object, Context], Awaitable[None]]:
    """Wrap a method as a gRPC handler that turns any exception into a status."""

    # Not `context.abort`: its exception would hold the call's frames, and so its matrices, in a cycle.
    async def handle(_requests: object, context: Context) -> None:
        try:
            await method(context)
        except Exception as error:
            status, details = status_of(error)
            context.set_code(grpc.StatusCode[status])
            context.set_details(details)

    return handle
