"""Authentication and encryption: a shared token, TLS and mutual TLS."""

import hmac
import logging
import math
import ssl
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import grpc

from rkrp_runtime import certificates, options
from rkrp_runtime.logs import log

_HEALTH = "/grpc.health.v1.Health/"
_QUIET_SECONDS = 10.0
"""The least time between two log lines about refused callers, who must not be able to fill the log."""


@dataclass(frozen=True)
class Security:
    """One process's secrets, for the calls that it serves and for those that it makes.

    Making one reads the files, and raises ValueError if they cannot be used.

    Attributes:
        token: The shared token, which is demanded of callers and sent with calls.
        cert: The process's own PEM certificate chain. A server with one speaks only TLS.
        key: The PEM private key of `cert`.
        ca: The authority that signed the servers that the process calls. With one, it calls over TLS.
        client_ca: The authority that must have signed its callers' certificates.
    """

    token: str | None = field(default=None, repr=False)
    cert: Path | None = None
    key: Path | None = None
    ca: Path | None = None
    client_ca: Path | None = None

    def __post_init__(self) -> None:
        if self.token is not None and not (
            isinstance(self.token, str) and self.token and all("!" <= c <= "~" for c in self.token)
        ):
            raise ValueError("the token must be printable ASCII with no spaces, and not empty")
        if bool(self.cert) != bool(self.key):
            raise ValueError("a TLS certificate and its key must be given together")
        if self.client_ca and not self.cert:
            raise ValueError("checking callers' certificates needs a TLS certificate and key of our own")
        # gRPC would report a bad file only in its own log, and then fail with no cause.
        for path in filter(None, (self.ca, self.client_ca)):
            try:
                ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
            except OSError as error:
                raise ValueError(f"cannot use {path} as a PEM certificate authority: {error}") from None
            certificates.check_authorities(path)
        if self.cert:
            try:
                ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(self.cert, self.key, password="")
            except OSError as error:
                raise ValueError(
                    f"cannot use {self.cert} and {self.key} as a PEM certificate and its "
                    f"unencrypted key: {error}"
                ) from None
            certificates.check_chain(self.cert)

    @property
    def metadata(self) -> tuple[tuple[str, str], ...]:
        """The gRPC metadata to send with each call, which carries the token if there is one."""
        return (("authorization", f"Bearer {self.token}"),) if self.token else ()

    def server_credentials(self) -> grpc.ServerCredentials | None:
        """Return the credentials for serving TLS, or None if there is no certificate and so no TLS."""
        if not (self.cert and self.key):
            return None
        pair = (self.key.read_bytes(), self.cert.read_bytes())
        return grpc.ssl_server_credentials([pair], _read(self.client_ca), bool(self.client_ca))

    def channel(self, address: str, server_name: str | None = None, proxy: str | None = None) -> grpc.Channel:
        """Open a blocking channel. With TLS the peer must prove `server_name`, or else the address's host."""
        if self.ca:
            return grpc.secure_channel(
                address, self._channel_credentials(), options.channel(server_name, proxy)
            )
        return grpc.insecure_channel(address, options.channel(None, proxy))

    def aio_channel(
        self, address: str, server_name: str | None = None, budget_bytes: float = math.inf
    ) -> grpc.aio.Channel:
        """Open an asyncio channel on the running event loop.

        `server_name` is as in `channel`, and `options.channel` explains `budget_bytes`.
        """
        chosen = options.channel(server_name if self.ca else None, None, budget_bytes)
        if self.ca:
            return grpc.aio.secure_channel(address, self._channel_credentials(), chosen)
        return grpc.aio.insecure_channel(address, chosen)

    def _channel_credentials(self) -> grpc.ChannelCredentials:
        return grpc.ssl_channel_credentials(_read(self.ca), _read(self.key), _read(self.cert))


def _read(path: Path | None) -> bytes | None:
    return path.read_bytes() if path else None


class TokenGuard(grpc.aio.ServerInterceptor):
    """Refuses every call that lacks the token, except health checks.

    Attributes:
        _refused: How many calls have been refused in all.
        _logged: The monotonic time at which a refusal was last logged.
    """

    def __init__(self, token: str) -> None:
        self._expected = f"Bearer {token}".encode()
        self._refused = 0
        self._logged = -math.inf

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> Any:
        given = dict(handler_call_details.invocation_metadata or ()).get("authorization", "")
        given = given.encode() if isinstance(given, str) else given
        if hmac.compare_digest(given, self._expected) or handler_call_details.method.startswith(_HEALTH):
            return await continuation(handler_call_details)

        async def refuse(_requests: object, context: grpc.aio.ServicerContext[Any, Any]) -> None:
            cause = "the token is wrong" if given else "this server needs a token (RKRP_TOKEN)"
            self._note(context.peer(), cause)
            context.set_code(grpc.StatusCode.UNAUTHENTICATED)
            context.set_details(cause)

        return grpc.stream_stream_rpc_method_handler(refuse)

    def _note(self, peer: str, cause: str) -> None:
        """Count a refused call, and log it unless another was logged within `_QUIET_SECONDS`."""
        self._refused += 1
        if (now := time.monotonic()) >= self._logged + _QUIET_SECONDS:
            self._logged = now
            log("caller refused", level=logging.WARNING, peer=peer, cause=cause, so_far=self._refused)
