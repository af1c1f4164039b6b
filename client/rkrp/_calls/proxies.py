"""The proxy that the environment names for a master."""

import os
from urllib.parse import urlsplit

from rkrp_runtime import addresses

_VARIABLES = ("grpc_proxy", "https_proxy", "http_proxy")


def for_address(address: str) -> str | None:
    """Its URL, by gRPC's variables in either case. None for loopback, and for what no_proxy lists."""
    named = next(filter(None, map(_setting, _VARIABLES)), None)
    if not named or addresses.is_loopback(addresses.split(address)[0]):
        return None
    from urllib.request import proxy_bypass_environment  # type: ignore[attr-defined]

    if proxy_bypass_environment(address, {"no": _setting("no_grpc_proxy") or _setting("no_proxy")}):
        return None
    return named if "://" in named else f"http://{named}"


def shown(url: str) -> str:
    """Without any password."""
    try:
        return urlsplit(url).netloc.rpartition("@")[2]
    except ValueError:
        return "a malformed URL"


def _setting(name: str) -> str:
    return os.environ.get(name) or os.environ.get(name.upper(), "")
