"""Finding the token and the certificates."""

import os
from pathlib import Path

from rkrp_codes.errors import InvalidArgumentError
from rkrp_runtime.security import Security

PathLike = str | os.PathLike[str]

LOCAL_TOKENS: dict[str, str] = {}
"""The tokens of this process's own clusters, by address."""


def gather(
    token: str | None = None,
    token_file: PathLike | None = None,
    *,
    cert: PathLike | None = None,
    key: PathLike | None = None,
    ca: PathLike | None = None,
    client_ca: PathLike | None = None,
) -> Security:
    """Check the secrets. With no token given it is read from a file, or else from RKRP_TOKEN."""
    if token is None and (path := token_file or os.environ.get("RKRP_TOKEN_FILE")):
        try:
            token = Path(path).read_text(encoding="utf-8-sig", errors="replace").strip()
        except OSError as error:
            raise InvalidArgumentError(f"cannot read the token file {path}: {error.strerror}") from None
    elif token is None:
        token = os.environ.get("RKRP_TOKEN", "").strip() or None
    try:
        return Security(token, *(Path(path) if path else None for path in (cert, key, ca, client_ca)))
    except ValueError as error:
        raise InvalidArgumentError(str(error)) from None


def for_client(
    address: str,
    token: str | None,
    token_file: PathLike | None,
    cert: PathLike | None,
    key: PathLike | None,
    ca: PathLike | None,
) -> Security:
    """Like `gather`, with RKRP_TLS_* for what is left out. A cluster of our own needs none of it."""
    if address in LOCAL_TOKENS and token is None and not (token_file or ca):
        return Security(LOCAL_TOKENS[address])
    cert, key, ca = (
        given or os.environ.get(f"RKRP_TLS_{name}")
        for name, given in (("CERT", cert), ("KEY", key), ("CA", ca))
    )
    if cert and not ca:
        raise InvalidArgumentError(
            "a client certificate needs TLS: also give the master's certificate authority"
        )
    return gather(token, token_file, cert=cert, key=key, ca=ca)
