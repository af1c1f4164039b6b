"""Every error that rkrp raises. They live in the lowest layer so that every other can use them."""

from typing import Any


class Error(Exception):
    """The base of every rkrp error."""

    report: Any = None
    """The `rkrp.Report` of the failed job, if it got as far as a plan."""


class InvalidArgumentError(Error, ValueError):
    """An operand, option or file cannot be used. Trying again will not help."""


class IntegerOverflowError(InvalidArgumentError, OverflowError):
    """The exact product of two integer matrices does not fit in int64."""


class LimitError(Error):
    """The job is past one of a server's limits, or the server's queue is full."""


class DeadlineError(Error, TimeoutError):
    """The deadline passed before enough results came."""


class WorkersLostError(Error):
    """Too many tasks were lost with refill off, or no worker is left."""


class AccuracyError(Error):
    """No results to be had decode within the tolerance."""


class UnavailableError(Error, ConnectionError):
    """The master cannot be reached, or is shutting down."""


class AuthenticationError(Error):
    """The server refused the token."""


class NotStoredError(Error):
    """The master no longer holds a stored matrix."""
