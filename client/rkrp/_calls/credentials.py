"""Finding the token and the TLS files, from arguments or from the environment."""

import os
from pathlib import Path

from rkrp_codes.errors import InvalidArgumentError
from rkrp_runtime.security import Security

PathLike = str | os.PathLike[str]

LOCAL_TOKENS: dict[str, str] = {}
"""The token of each `LocalCluster` that this process started, by its master's address."""


def gather(
    token: str | None = None,
    token_file: PathLike | None = None,
    *,
    cert: PathLike | None = None,
    key: PathLike | None = None,
    ca: PathLike | None = None,
    client_ca: PathLike | None = None,
) -> Security:
    """Return the security settings for a token and TLS files, or raise `InvalidArgumentError`.

    With no `token`, it is read from `token_file`, RKRP_TOKEN_FILE or RKRP_TOKEN, in that order.
    """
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
    """Return a client's security settings, as `gather` does, with RKRP_TLS_* for the files left out.

    For a cluster that this process started, its own token is used and the environment is ignored, unless the
    caller gives a token or a certificate authority.
    """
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
