"""Who may read the dashboard, and what a browser may do with it."""

import hmac
import socket
import ssl
from collections.abc import Mapping
from urllib.parse import urlsplit

from rkrp_runtime import addresses
from rkrp_runtime.security import Security

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Server": "rkrp",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}
"""The security headers that go on every response."""


class Access:
    """The checks on requests to a dashboard that listens on `host`.

    The token is never a cookie, so no other site can borrow it.

    Attributes:
        _names: The host names that are accepted when there is neither a token nor TLS.
    """

    def __init__(self, security: Security, host: str) -> None:
        self._security = security
        self._names = {"localhost", host.lower(), socket.gethostname().lower()}

    def tls(self) -> ssl.SSLContext | None:
        """Return a TLS context with the master's own certificate and client CA, or None for plain text."""
        security = self._security
        if not security.cert:
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(security.cert, security.key, password="")
        if security.client_ca:
            context.load_verify_locations(security.client_ca)
            context.verify_mode = ssl.CERT_REQUIRED
        return context

    def knows_host(self, headers: Mapping[str, str]) -> bool:
        """Return whether the request's Host header is acceptable. This guards against DNS rebinding.

        Another site can point its own name at this address. A token or a certificate foils that, so with
        either, any host will do. Otherwise it must be an IP address or one of the dashboard's names.
        """
        if self._security.token or self._security.cert:
            return True
        try:
            host = urlsplit(f"//{headers.get('Host', '')}").hostname or ""
        except ValueError:
            return False
        return host in self._names or addresses.is_numeric(host)

    def is_own_page(self, headers: Mapping[str, str]) -> bool:
        """Return False if the headers show that another site's page made the request.

        The dashboard's own page only reads, and so sends no Origin.
        """
        if site := headers.get("Sec-Fetch-Site"):
            return site in ("same-origin", "none")
        return "Origin" not in headers or headers["Origin"].partition("://")[2] == headers.get("Host")

    def has_token(self, headers: Mapping[str, str]) -> bool:
        """Return whether the request carries the master's token, or the master has none."""
        given, token = headers.get("Authorization", ""), self._security.token
        return not token or hmac.compare_digest(given.encode(errors="replace"), f"Bearer {token}".encode())
