"""Every error that rkrp raises. They live in the lowest layer so that every other can use them."""

from typing import Any


class Error(Exception):
    """The base of every rkrp error."""

    status = "INTERNAL"
    """The name of the gRPC status that stands for this error."""

    report: Any = None
    """The `rkrp.Report` of the failed job, if it got as far as a plan."""


class InvalidArgumentError(Error, ValueError):
    """An operand, option or file cannot be used. Trying again will not help."""

    status = "INVALID_ARGUMENT"


class IntegerOverflowError(InvalidArgumentError, OverflowError):
    """The exact product of two integer matrices does not fit in int64."""

    status = "OUT_OF_RANGE"


class LimitError(Error):
    """The job is past one of a server's limits, or the server's queue is full."""

    status = "RESOURCE_EXHAUSTED"


class DeadlineError(Error, TimeoutError):
    """The deadline passed before enough results came."""

    status = "DEADLINE_EXCEEDED"


class WorkersLostError(Error):
    """Too many tasks were lost with refill off, or no worker is left."""

    status = "ABORTED"


class AccuracyError(Error):
    """The job cannot get any set of results that decodes within the tolerance."""

    status = "FAILED_PRECONDITION"


class UnavailableError(Error, ConnectionError):
    """The master cannot be reached, or is shutting down."""

    status = "UNAVAILABLE"


class AuthenticationError(Error):
    """The server refused the token."""

    status = "UNAUTHENTICATED"


class NotStoredError(Error):
    """The master no longer holds a stored matrix."""

    status = "NOT_FOUND"


class OutcomeUnknownError(Error):
    """A name may or may not have been changed. Look at what it stands for before repeating the step.

    It is neither a `DeadlineError` nor an `UnavailableError`, since those mean that it is safe to try again.
    """

    status = "DATA_LOSS"


class LabelWarning(UserWarning):
    """Both operands have labels on the inner dimension and share none, so they are paired by position."""
