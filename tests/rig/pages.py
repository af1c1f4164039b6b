"""Asking a dashboard without a browser."""

import contextlib
import http.client
import json
from types import SimpleNamespace
from urllib.parse import urlsplit


def get(url, path="", headers=None, method="GET", tls=None):
    """A token in the URL is sent as the page would send it."""
    parts = urlsplit(url)
    token = {"Authorization": f"Bearer {parts.fragment.removeprefix('token=')}"} if parts.fragment else {}
    if tls:
        connection = http.client.HTTPSConnection(parts.netloc, timeout=60, context=tls)
    else:
        connection = http.client.HTTPConnection(parts.netloc, timeout=60)
    with contextlib.closing(connection):
        connection.request(method, f"/{path}", headers=token | (headers or {}))
        response = connection.getresponse()
        return SimpleNamespace(
            status=response.status, headers=response.headers, text=response.read().decode()
        )


def pool_at(url):
    return json.loads(get(url, "api/pool").text)
