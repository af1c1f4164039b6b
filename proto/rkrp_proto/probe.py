"""A container's health check: `python -m rkrp_proto.probe [SERVICE]` exits with 0 if that is SERVING.

It asks the server that this environment describes: RKRP_LISTEN or RKRP_LISTEN_HOST, and RKRP_TLS_CERT and
RKRP_TLS_KEY. It runs in every container every few seconds, and importing gRPC would be most of its cost, so
it writes the four HTTP/2 frames of one grpc.health.v1.Health/Check call itself. Health needs no token.
"""

import os
import re
import socket
import sys
from collections.abc import Mapping

_SECONDS = 8.0
"""How long to wait to connect, and for each read. A judgement, under the 15 s that the Dockerfile allows."""
_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
# HTTP/2's frame types, and then its flags.
_DATA, _HEADERS, _RESET, _SETTINGS, _GOAWAY = 0, 1, 3, 4, 7
_END_STREAM = _ACK = 1
_END_HEADERS = 4
_SERVING = b"\0\0\0\0\x02\x08\x01"
"""The healthy answer: gRPC's prefix for two bytes, then a HealthCheckResponse whose status is SERVING."""
_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}
"""The address to dial for a server that listens on every interface."""
_PORTS = {"master": 50051, "worker": 50052}


def address_of(service: str, host: str, command: str) -> str:
    """Work out from a container's command where its server listens, for when RKRP_LISTEN is not set.

    That is the address after `--listen`, or else `host` with the default port of a master or a worker.
    """
    words = re.split(r"[\0\s=]+", command)
    if "--listen" in words[:-1]:
        return words[words.index("--listen") + 1]
    role = next((word for word in words if word in _PORTS), "master" if "Master" in service else "worker")
    return f"{host}:{_PORTS[role]}"


def _first_command() -> str:
    """Return the command line of the container's first process, or "" if it cannot be read."""
    try:
        with open("/proc/1/cmdline", errors="replace") as file:  # noqa: PTH123 (pathlib is slow to import)
            return file.read()
    except OSError:
        return ""


def is_serving(service: str, environment: Mapping[str, str]) -> bool:
    """Ask the server whether a service is SERVING, or with "" whether the process is.

    Raise OSError if no answer comes.
    """
    host, _, port = environment["RKRP_LISTEN"].rpartition(":")
    host = host.strip("[]")
    with (
        socket.create_connection((_LOOPBACK.get(host, host), int(port)), _SECONDS) as plain,
        _secured(plain, environment) as connection,
        connection.makefile("rb") as replies,
    ):
        connection.sendall(_request(service.encode(), b"http" if connection is plain else b"https"))
        answer = b""
        while len(header := replies.read(9)) == 9:
            kind, flags, payload = header[3], header[4], replies.read(int.from_bytes(header[:3]))
            if kind == _SETTINGS and not flags & _ACK:
                connection.sendall(_frame(_SETTINGS, _ACK, 0, b""))
            elif kind == _DATA:
                answer += payload
            elif kind in (_RESET, _GOAWAY) or (kind == _HEADERS and flags & _END_STREAM):
                return answer == _SERVING
    raise ConnectionError("the server hung up")


def _secured(plain: socket.socket, environment: Mapping[str, str]) -> socket.socket:
    """Wrap a socket in TLS if the server has a certificate, and otherwise return it as it is."""
    if not environment.get("RKRP_TLS_CERT"):
        return plain
    import ssl

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # The peer is this container's own server, and it is told no secret.
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    prefix = "RKRP_PROBE" if environment.get("RKRP_PROBE_TLS_CERT") else "RKRP"
    context.load_cert_chain(environment[f"{prefix}_TLS_CERT"], environment.get(f"{prefix}_TLS_KEY"))
    return context.wrap_socket(plain)


def _request(service: bytes, scheme: bytes) -> bytes:
    """Return all the bytes that a client sends to open a connection and make one Health/Check call."""
    headers = {
        b":method": b"POST",
        b":scheme": scheme,
        b":path": b"/grpc.health.v1.Health/Check",
        b":authority": b"localhost",
        b"content-type": b"application/grpc",
        b"te": b"trailers",
    }
    literals = b"".join(b"\0" + _counted(name) + _counted(value) for name, value in headers.items())
    message = b"\x0a" + _counted(service)
    return (
        _PREFACE
        + _frame(_SETTINGS, 0, 0, b"")
        + _frame(_HEADERS, _END_HEADERS, 1, literals)
        + _frame(_DATA, _END_STREAM, 1, b"\0" + len(message).to_bytes(4) + message)
    )


def _counted(text: bytes) -> bytes:
    """Prefix a string of under 127 bytes with its length, which HPACK and protobuf write alike."""
    return bytes([len(text)]) + text


def _frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
    """Return one HTTP/2 frame."""
    return len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload


def main(service: str = "") -> str | None:
    """Run the check. Return None if the service is serving, and otherwise a message for `sys.exit`."""
    if not (address := os.environ.get("RKRP_LISTEN")):
        if not (host := os.environ.get("RKRP_LISTEN_HOST")):
            return "set RKRP_LISTEN to the server's HOST:PORT"
        address = address_of(service, host, _first_command())
    try:
        serving = is_serving(service, {**os.environ, "RKRP_LISTEN": address})
    except (OSError, ValueError) as error:
        return f"no answer from {address}: {error}"
    return None if serving else f"{service or 'the server'} is not serving"


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:2]))
