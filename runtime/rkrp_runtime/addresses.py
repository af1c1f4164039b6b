"""Parsing and classifying addresses of the form HOST:PORT."""

import contextlib
import ipaddress
import re
import socket

_ADDRESS = re.compile(
    r"(?:\[(?P<v6>[0-9A-Fa-f:.]+(?:%\w+)?)\]|(?P<name>[\w.-]+)):(?P<port>[0-9]{1,5})", re.ASCII
)


def split(address: str) -> tuple[str, int]:
    """Return the host and the port. Raises ValueError for anything else.

    >>> split("[::1]:50051")
    ('::1', 50051)
    """
    match = _ADDRESS.fullmatch(address) if isinstance(address, str) else None
    if not match or int(match["port"]) > 65535:
        raise ValueError(f"{address!r} is not an address of the form HOST:PORT, such as 127.0.0.1:50051")
    return match["v6"] or match["name"], int(match["port"])


def join(host: str, port: int) -> str:
    """Return HOST:PORT, with an IPv6 host in brackets. This is the reverse of `split`."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_numeric(host: str) -> bool:
    """Return whether `host` is an IP address rather than a name."""
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def is_loopback(host: str) -> bool:
    """Return whether only this machine can reach a server that listens on `host`."""
    return ipaddress.ip_address(host).is_loopback if is_numeric(host) else host == "localhost"


def is_own(host: str) -> bool:
    """Return whether `host` is an address of this machine, by trying to bind to it.

    Nothing is sent, and no name is looked up: the only name that counts is "localhost".
    """
    if not is_numeric(host):
        return host == "localhost"
    with (
        contextlib.suppress(OSError),
        socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe,
    ):
        probe.bind((host, 0))
        return True
    return False
