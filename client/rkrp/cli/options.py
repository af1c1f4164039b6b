"""Kinds of option that several commands share."""

import contextlib
import math
import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

from rkrp_runtime import addresses

F = TypeVar("F", bound=Callable[..., Any])

DEFAULT_MASTER = "127.0.0.1:50051"


class _Parsed(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    """A type of option whose text is converted by a function, which raises ValueError to refuse it."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _address(text: str) -> str:
    addresses.split(text)
    return text


def _address_list(text: str) -> list[str]:
    if not (listed := [_address(part) for part in re.split(r"[,\s]+", text) if part]):
        raise ValueError("name at least one HOST:PORT")
    return listed


def _size(text: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?(?:([kmgt])(i?))?b?", text.strip().lower())
    power = " kmgt".index(match[2] or " ") if match else 0
    if not match or not 1 <= (size := float(match[1]) * (1024 if match[3] else 1000) ** power) < 2**63:
        raise ValueError(f"{text!r} is not a size such as 500MB or 2GiB")
    return int(size)


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise ValueError(f"{text!r} is not a positive number of seconds")
    return seconds


def _tolerance(text: str) -> float:
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise ValueError(f"{text!r} is not a positive number or inf")


ADDRESS = _Parsed("HOST:PORT", _address)
ADDRESS_LIST = _Parsed("HOST:PORT,...", _address_list)
SIZE = _Parsed("SIZE", _size)
SECONDS = _Parsed("SECONDS", _seconds)
TOLERANCE = _Parsed("NUMBER", _tolerance)
FILE = click.Path(dir_okay=False)


def setting(flag: str, **attributes: Any) -> Callable[[F], F]:
    """Build an option that also reads its environment variable, such as RKRP_LOG_LEVEL for --log-level."""
    variable = "RKRP_" + flag.partition("/")[0].removeprefix("--").replace("-", "_").upper()
    return click.option(flag, envvar=variable, show_envvar=True, **attributes)


def together(*options: Callable[[F], F]) -> Callable[[F], F]:
    """Combine several options into one decorator, which keeps them in order."""

    def decorate(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


SECURITY = ("token_file", "tls_ca", "tls_cert", "tls_key", "tls_server_name")
"""The parameter names of the options that `client_security` adds."""


def client_security(command: F) -> F:
    """Add the token and TLS options to a command. Their values go to `Client` as they are."""
    return together(
        click.option("--token-file", type=FILE, help="Holds the master's token. Or set RKRP_TOKEN."),
        click.option(
            "--tls-ca", type=FILE, help="Use TLS, and trust this authority (PEM). Or set RKRP_TLS_CA."
        ),
        click.option("--tls-cert", type=FILE, help="Our certificate, for mutual TLS. Or set RKRP_TLS_CERT."),
        click.option("--tls-key", type=FILE, help="Its key. Or set RKRP_TLS_KEY."),
        click.option("--tls-server-name", metavar="NAME", help="The name on the master's certificate."),
    )(command)
