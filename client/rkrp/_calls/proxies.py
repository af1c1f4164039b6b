"""The proxy that the environment names for a master."""

import contextlib
import ipaddress
import os
from urllib.parse import urlsplit

from rkrp_runtime import addresses

_VARIABLES = ("grpc_proxy", "https_proxy", "http_proxy")
"""The environment variables that can name a proxy, in order of precedence."""


def for_address(address: str) -> str | None:
    """Return the URL of the proxy that gRPC's environment variables name for a master, if any.

    The variables may be in lower or upper case. Loopback has no proxy, and nor does an address that
    no_grpc_proxy or no_proxy lists.
    """
    named = next(filter(None, map(_setting, _VARIABLES)), None)
    if not named or addresses.is_loopback(addresses.split(address)[0]):
        return None
    entries = (_setting("no_grpc_proxy") or _setting("no_proxy")).replace(",", " ").split()
    if any(_covers(entry, *addresses.split(address)) for entry in entries):
        return None
    return named if "://" in named else f"http://{named}"


def shown(url: str) -> str:
    """Return a proxy's host and port for an error message, without any user name or password."""
    try:
        return urlsplit(url).netloc.rpartition("@")[2]
    except ValueError:
        return "a malformed URL"


def _covers(entry: str, host: str, port: int) -> bool:
    """Return whether an entry of no_proxy matches a master.

    An entry is *, a domain, an IP address or a range of addresses, and may have a port.
    """
    with contextlib.suppress(ValueError):
        entry, only_port = addresses.split(entry)
        if only_port != port:
            return False
    if entry == "*":
        return True
    if not addresses.is_numeric(host):
        return f".{host.rstrip('.')}".lower().endswith(f".{entry.lstrip('*').strip('.')}".lower())
    try:
        network = ipaddress.ip_network(entry.replace("[", "").replace("]", ""), strict=False)
    except ValueError:
        return False
    return ipaddress.ip_address(host) in network


def _setting(name: str) -> str:
    return os.environ.get(name) or os.environ.get(name.upper(), "")
