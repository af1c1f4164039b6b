"""Logs of one line per event, as `name=value` pairs or as JSON."""

import json
import logging
import math
import re
import sys
import threading
from datetime import UTC, datetime
from typing import Any

_LOGGER = logging.getLogger("rkrp")
_LOGGER.addHandler(logging.NullHandler())
_BARE = re.compile(r"[\w.:/+-]+", re.ASCII)
"""Matches a value that can be logged without quotes."""


def log(event: str, /, *, level: int = logging.INFO, **fields: object) -> None:
    """Record an event. Whatever comes from outside goes in `fields`, where it is quoted."""
    _LOGGER.log(level, event, extra={"fields": fields})


def printable(text: str, limit: int) -> str:
    """Return the first `limit` characters of a peer's text, with "?" for any that could steer a terminal."""
    return "".join(c if c.isprintable() else "?" for c in text[:limit])


def configure(level: str, *, as_json: bool) -> None:
    """Send this process's log to standard error."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    _LOGGER.setLevel(level.upper())
    # gRPC logs a traceback for each caller that hangs up at an awkward moment.
    logging.getLogger("grpc").setLevel(logging.DEBUG if level == "debug" else logging.CRITICAL)
    # Python would print these by itself, over several lines.
    logging.captureWarnings(True)
    threading.excepthook = sys.unraisablehook = _log_uncaught


def _log_uncaught(caught: Any) -> None:
    _LOGGER.error("internal error", exc_info=(caught.exc_type, caught.exc_value, caught.exc_traceback))


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, event = record.levelname.lower(), record.getMessage()
        fields = {name: _plain(value) for name, value in getattr(record, "fields", {}).items()}
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        if self._as_json:
            return json.dumps({"time": time, "level": level, "event": event, **fields})
        pairs = (f"{k}={v if _BARE.fullmatch(str(v)) else json.dumps(v)}" for k, v in fields.items())
        return " ".join((time, level, printable(event, 1000), *pairs))


def _plain(value: object) -> object:
    """Return a field's value as an integer, a float of four significant digits, or a string."""
    if isinstance(value, float) and math.isfinite(value):
        return float(f"{value:.4g}")
    return value if isinstance(value, int) else str(value)
