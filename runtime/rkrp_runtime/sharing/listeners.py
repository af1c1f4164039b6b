"""Finding a peer on this host: a server's local socket, and the invitations to it.

A server gives a caller that gRPC has authenticated an invitation: the socket's name and a random ticket that
is good once. The caller connects and sends the ticket, and both ends check that the other is the same user.

The socket is abstract, so it belongs to a network namespace. Other hosts and containers do not find it. A
server that is given a folder listens there too, for the containers that mount it.
"""

import asyncio
import contextlib
import hashlib
import logging
import os
import re
import secrets
import socket
import struct
from collections.abc import Callable, Iterator
from pathlib import Path

from rkrp_proto.v1.sharing_pb2 import Invitation
from rkrp_runtime.logs import log
from rkrp_runtime.sharing import regions, socket_files

_TICKET_BYTES = 32
# These three limits are generous bounds, not tuned values.
_MOST_TICKETS = 1024
"""The most unused tickets that are remembered. The oldest is forgotten first."""
_MOST_UNIDENTIFIED = 64
"""The most connections that may be waiting to send their tickets. Further ones are closed."""
_TICKET_TIMEOUT_SECONDS = 5.0
"""How long a new connection has to send its ticket."""
_CREDENTIALS = struct.Struct("iII")
"""The layout of Linux's `struct ucred`: process id, user id and group id."""


class LocalListener:
    """A server's local socket, which accepts connections from the same user that present a valid ticket.

    `on_connection` is called with each such connection, and with the caller that its ticket was issued to.
    The listener accepts nothing, and issues no invitations, until it is `opened`.

    Attributes:
        _name: The socket's random name, or "" until listening has succeeded.
        _tickets: The caller of each unused ticket, by the ticket's digest, oldest first.
        _tasks: A task for each connection that has yet to send its ticket.
    """

    def __init__(self, on_connection: Callable[[socket.socket, str], object]) -> None:
        self._on_connection = on_connection
        self._name = ""
        self._tickets: dict[bytes, str] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    @contextlib.contextmanager
    def opened(self, folder: Path | None = None) -> Iterator[None]:
        """Listen during the context, if the system allows it. With a `folder`, listen there too."""
        with contextlib.ExitStack() as stack:
            if regions.supported():
                self._listen(stack, name := secrets.token_hex(16), _address(name))
                if folder:
                    self._listen(stack, name, stack.enter_context(socket_files.temporary_path(folder, name)))
            yield

    def _listen(self, stack: contextlib.ExitStack, name: str, address: str) -> None:
        try:
            listening = stack.enter_context(socket.socket(socket.AF_UNIX))
            listening.bind(address)
            listening.listen(socket.SOMAXCONN)
        except OSError as error:
            log("no shared memory", level=logging.WARNING, socket=address.lstrip("\0"), cause=error)
        else:
            listening.setblocking(False)
            self._name = name
            stack.callback(asyncio.create_task(self._accept(listening)).cancel)

    def invite(self, caller: str) -> Invitation | None:
        """Return an invitation for a caller that gRPC has authenticated, or None if not yet listening."""
        if not self._name:
            return None
        if len(self._tickets) == _MOST_TICKETS:  # callers on other hosts never use theirs
            del self._tickets[next(iter(self._tickets))]
        ticket = secrets.token_bytes(_TICKET_BYTES)
        self._tickets[_digest(ticket)] = caller
        return Invitation(socket=self._name, ticket=ticket)

    async def _accept(self, listening: socket.socket) -> None:
        while True:
            try:
                peer, _ = await asyncio.get_running_loop().sock_accept(listening)
            except OSError:  # out of descriptors
                await asyncio.sleep(1)
                continue
            if _is_ours(peer) and len(self._tasks) < _MOST_UNIDENTIFIED:
                self._tasks.add(task := asyncio.create_task(self._admit(peer)))
                task.add_done_callback(self._tasks.discard)
                await asyncio.sleep(0)  # a ticket that is there already frees its place
            else:
                peer.close()

    async def _admit(self, peer: socket.socket) -> None:
        """Pass a new connection to `on_connection` if it sends a valid ticket, and otherwise close it."""
        ticket = b""
        with contextlib.suppress(OSError):  # a timeout is one
            async with asyncio.timeout(_TICKET_TIMEOUT_SECONDS):
                ticket = await asyncio.get_running_loop().sock_recv(peer, _TICKET_BYTES)
        if (digest := _digest(ticket)) in self._tickets:
            self._on_connection(peer, self._tickets.pop(digest))
        else:
            peer.close()


def connect(invitation: Invitation, folder: Path | None = None) -> socket.socket | None:
    """Connect to the socket that an invitation names and send its ticket, without blocking.

    Return the connection, or None unless the server is on this host and runs as this user.
    """
    if not (regions.supported() and re.fullmatch("[0-9a-f]{32}", invitation.socket)):
        return None
    connection = _connect_to(_address(invitation.socket), invitation.ticket)
    if not connection and folder:
        return _connect_to(str(socket_files.path_of(folder, invitation.socket)), invitation.ticket)
    return connection


def _connect_to(address: str, ticket: bytes) -> socket.socket | None:
    with contextlib.suppress(OSError), contextlib.ExitStack() as unless_connected:
        connection = unless_connected.enter_context(socket.socket(socket.AF_UNIX))
        connection.setblocking(False)
        connection.connect(address)
        if _is_ours(connection) and len(ticket) == _TICKET_BYTES:
            connection.sendall(ticket, socket.MSG_NOSIGNAL)
            unless_connected.pop_all()
            return connection
    return None


def _address(name: str) -> str:
    return f"\0rkrp-{name}"


def _digest(ticket: bytes) -> bytes:
    """Return the hash by which a ticket is looked up, so that a lookup's timing reveals no ticket."""
    return hashlib.sha256(ticket).digest()


def _is_ours(connection: socket.socket) -> bool:
    """Return whether the process at the other end runs as this user."""
    packed = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return bool(_CREDENTIALS.unpack(packed)[1] == os.geteuid())
