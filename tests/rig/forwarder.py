"""A TCP forwarder from loopback: into another network namespace, with a delay, or as an HTTP proxy."""

import contextlib
import ctypes
import queue
import socket
import threading
import time
from pathlib import Path

_CLONE_NEWNET = 0x40000000


class Forwarder(contextlib.AbstractContextManager):
    """To a port on the loopback of `pid`, or on ours. As a `proxy` it sends every CONNECT there.

    Attributes:
        asked_for: The address in each CONNECT.
    """

    def __init__(self, target, pid=None, delay_seconds=0.0, proxy=False):
        self._target = ("127.0.0.1", int(target.rpartition(":")[2]))
        self._pid, self._delay_seconds, self._proxy = pid, delay_seconds, proxy
        self._sockets = [socket.create_server(("127.0.0.1", 0))]
        self.address, self.asked_for = f"127.0.0.1:{self._sockets[0].getsockname()[1]}", []
        _start(self._accept)

    def __exit__(self, *_):
        for each in self._sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self):
        if self._pid:
            with Path(f"/proc/{self._pid}/ns/net").open() as namespace:  # for this thread alone
                assert not ctypes.CDLL(None).setns(namespace.fileno(), _CLONE_NEWNET)
        while True:
            self._sockets.append(near := self._sockets[0].accept()[0])
            if self._proxy:
                self.asked_for.append(near.recv(4096).split()[1].decode())
                near.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            try:
                self._sockets.append(far := socket.create_connection(self._target))
            except OSError:
                near.close()
                continue
            for source, sink in ((near, far), (far, near)):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                _start(self._read, source, under_way := queue.SimpleQueue())
                _start(self._write, sink, under_way)

    def _read(self, source, under_way):
        try:
            while data := source.recv(1 << 20):
                under_way.put((time.monotonic() + self._delay_seconds, data))
        finally:
            under_way.put(None)

    def _write(self, sink, under_way):
        for due, data in iter(under_way.get, None):
            time.sleep(max(due - time.monotonic(), 0))
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)


def _start(function, *arguments):
    def run():
        with contextlib.suppress(OSError):
            function(*arguments)

    threading.Thread(target=run, daemon=True).start()
