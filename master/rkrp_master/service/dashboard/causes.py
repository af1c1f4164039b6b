"""Errors as the dashboard may show them. Whoever sent a job may read its entries, and a viewer may not."""

import re

from rkrp_runtime.logs import printable

_LONGEST = 1000
"""The most characters of an error that are shown."""
_IN_PLACE_OF = {
    "OUT_OF_RANGE": "an entry of the product does not fit in int64; convert the operands to float64",
    "INTERNAL": "a fault in rkrp, which the master has logged",
}
"""Messages that replace a job's own, by gRPC status.

An integer overflow's message quotes the entry, and an error that nobody foresaw may quote anything.
"""
_UNFORESEEN = re.compile(r"\b(INTERNAL|UNKNOWN): .*", re.DOTALL)


def of_job(status: str, cause: str) -> str:
    """Return why a job failed, in words safe for a viewer. The cause may end with a task's error."""
    return _IN_PLACE_OF.get(status) or of_task(cause)


def of_task(error: str) -> str:
    """Return why a task failed, in words safe for a viewer: an unforeseen error's details are left out."""
    return printable(_UNFORESEEN.sub(r"\1: see the logs", error), _LONGEST)
