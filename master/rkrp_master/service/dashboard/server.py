"""Serving the page and its data over HTTP."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator
from importlib import resources
from pathlib import PurePath
from typing import Any

from aiohttp import web

from rkrp_master.service.dashboard.access import HEADERS, Access
from rkrp_master.service.dashboard.views import Views
from rkrp_runtime import addresses
from rkrp_runtime.logs import log
from rkrp_runtime.security import Security
from rkrp_runtime.serving import ListenError, status_of

MOST_CONNECTIONS = 64
"""The most connections that stay open at once. A judgement, which bounds what viewers can cost the master."""
_IDLE_SECONDS = 10.0
"""How long an idle connection or a TLS handshake may last. A judgement: an open page asks twice a second."""
_LONGEST_HEADER_BYTES = 1 << 20
"""The longest header field that a request may have.

Browsers send the cookies of every program on this host, whatever its port: up to 180 of 4 KB each.
"""
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


@contextlib.asynccontextmanager
async def serving(address: str, security: Security, views: Views) -> AsyncIterator[str]:
    """Serve the dashboard while the context is open, and yield the page's URL.

    Raise `ListenError` if the address cannot be bound.
    """
    host, port = addresses.split(address)
    access = Access(security, host)
    try:
        listener = _bind(host, port)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", error)
        raise ListenError(f"cannot serve the dashboard on {address}: {cause}") from None
    # aiohttp would log a malformed request, headers and all, and one of those may hold the token.
    silent = logging.Logger("dashboard", logging.CRITICAL + 1)
    http = _Server(
        _Site(access, views).answer,
        access_log=None,
        logger=silent,
        keepalive_timeout=_IDLE_SECONDS,
        max_field_size=_LONGEST_HEADER_BYTES,
    )
    tls = access.tls()
    server = await asyncio.get_running_loop().create_server(
        http, sock=listener, ssl=tls, ssl_handshake_timeout=_IDLE_SECONDS if tls else None
    )
    url = f"{'https' if tls else 'http'}://{addresses.join(host, listener.getsockname()[1])}/"
    log("serving the dashboard", url=url)
    if not (addresses.is_loopback(host) or security.token or security.client_ca):
        log(
            "the dashboard listens beyond loopback, so anyone who can reach its port can read it; "
            "set RKRP_TOKEN",
            level=logging.WARNING,
            address=address,
        )
    try:
        yield url
    finally:
        server.close()
        http.hang_up()


def _bind(host: str, port: int) -> socket.socket:
    """Return a socket that listens on one of the host's addresses, preferring IPv4.

    Only one is bound, since with port 0 each of a name's addresses would get a port of its own.
    """
    found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    family, kind, protocol, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    with contextlib.ExitStack() as on_failure:
        listener = on_failure.enter_context(socket.socket(family, kind, protocol))
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen()
        on_failure.pop_all()
    return listener


class _Server(web.Server):
    """An HTTP server that keeps at most `MOST_CONNECTIONS` open.

    Past the limit it drops the oldest connection, so that idle ones cannot lock a viewer out.

    Attributes:
        _open: The transport of each open connection, by its handler, oldest first.
    """

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self._open: dict[object, asyncio.Transport] = {}

    def connection_made(self, handler: Any, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        self._open[handler] = transport
        if len(self._open) > MOST_CONNECTIONS:
            self._open.pop(next(iter(self._open))).abort()

    def connection_lost(self, handler: Any, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        self._open.pop(handler, None)

    def hang_up(self) -> None:
        """Abort every connection at once, so that no viewer delays the master's shutdown."""
        for transport in list(self._open.values()):
            transport.abort()


class _Site:
    """Answers requests for the page's files and for its JSON.

    The files are served without the token. They say nothing of the pool, and the page must load before it can
    ask a person for the token.

    Attributes:
        _files: The contents and the media type of each file, by its URL path.
    """

    def __init__(self, access: Access, views: Views) -> None:
        self._access, self._views = access, views
        self._files = {
            f"/{file.name}": (file.read_bytes(), kind)
            for file in (resources.files(__package__) / "static").iterdir()
            if (kind := _TYPES.get(PurePath(file.name).suffix))
        }
        self._files["/"] = self._files.pop("/index.html")

    async def answer(self, request: web.BaseRequest) -> web.Response:
        try:
            return self._route(request)
        except Exception as error:
            status_of(error)  # which logs it
            return _refusal(500, "a fault in rkrp, which the master has logged")

    def _route(self, request: web.BaseRequest) -> web.Response:
        access, path = self._access, request.path
        if not access.knows_host(request.headers):
            return _refusal(403, "with no token, the dashboard answers only to an IP address or its own name")
        if request.method not in ("GET", "HEAD"):
            return _refusal(405, "the dashboard is read-only", {"Allow": "GET, HEAD"})
        if path in self._files:
            return _content(*self._files[path])
        if not access.is_own_page(request.headers):
            return _refusal(403, "another site may not read the dashboard")
        if not access.has_token(request.headers):
            return _refusal(401, "this needs the master's token", {"WWW-Authenticate": "Bearer"})
        if path == "/api/pool":
            return _content(self._views.overview(), "application/json")
        if path.startswith("/api/jobs/") and (body := self._views.job(path.removeprefix("/api/jobs/"))):
            return _content(body, "application/json")
        return _refusal(404, "there is no such page, or no longer such a job")


def _content(body: bytes, kind: str) -> web.Response:
    return web.Response(body=body, content_type=kind, charset="utf-8", headers=HEADERS)


def _refusal(status: int, cause: str, headers: dict[str, str] | None = None) -> web.Response:
    return web.Response(status=status, text=f"{cause}\n", headers=HEADERS | (headers or {}))
