"""Replacing or deleting a named matrix, so that an error means that the name is unchanged.

A name is replaced in two steps. The master first prepares the matrix, all the way to its disk, and leaves it
pending. Whatever goes wrong up to there has changed nothing, so the step can be run again. A short Commit
call then gives the matrix its name. If the answer is lost, only the Commit is repeated, and the master says
what became of the first one. When no answer can be had, the error is `OutcomeUnknownError`, the one error
after which the name may have changed.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

from rkrp._calls import cancellation
from rkrp._calls.channel import Channel
from rkrp_codes.errors import (
    DeadlineError,
    Error,
    LimitError,
    NotStoredError,
    OutcomeUnknownError,
    UnavailableError,
)
from rkrp_proto.v1 import master_pb2 as pb

Prepare = Callable[[], tuple[pb.StoredMatrix, Any]]
"""The first step: makes a Store or Multiply call, and returns the matrix's description and the open call.

If the matrix has a name, the call must set `await_commit`.
"""

_COMMIT_REVISION = 4
"""The first master revision that has the Commit call."""
_LEAST_COMMIT_SECONDS = 10.0
"""The least time that a Commit or Delete is given, even past the deadline.

A judgement: knowing the outcome is worth this long a wait.
"""


def store(
    channel: Channel, name: str, prepare: Prepare, seconds: float, *, retry: bool
) -> tuple[pb.StoredMatrix, Any]:
    """Make one attempt to prepare a matrix and, if it has a name, to commit it.

    Return the matrix's description and the call that prepared it. An unnamed matrix lasts as long as that
    call stays open.
    """
    until = time.monotonic() + seconds
    commits_by_itself = bool(name) and channel.revision(seconds) < _COMMIT_REVISION
    with _with_older_master(name) if commits_by_itself else contextlib.nullcontext():
        stored, call = prepare()
    if stored.pending:
        try:
            _commit(channel, stored, max(until - time.monotonic(), _LEAST_COMMIT_SECONDS), retry=retry)
        finally:
            call.cancel()
    return stored, call


def delete(channel: Channel, name: str, stored_id: str, seconds: float, *, retry: bool) -> None:
    """Delete a named matrix. If `stored_id` is given and the name has another id, raise `NotStoredError`."""
    until = time.monotonic() + seconds
    request, attempts = pb.DeleteRequest(name=name, id=stored_id).SerializeToString(), 0
    channel.status(seconds)  # a master that is away already has certainly deleted nothing

    def attempt(left: float) -> None:
        nonlocal attempts
        attempts += 1
        try:
            channel.unary("Delete", request, left)
        except NotStoredError:
            if attempts == 1:  # or else an earlier attempt has done it
                raise

    with _awaiting_answer(name, "deleted"):
        channel.with_retries(attempt, max(until - time.monotonic(), _LEAST_COMMIT_SECONDS), retry=retry)


def _commit(channel: Channel, stored: pb.StoredMatrix, seconds: float, *, retry: bool) -> None:
    """Give a pending matrix its name, or raise an error that says whether the name may have changed."""
    request, attempts = pb.CommitRequest(name=stored.name, id=stored.id).SerializeToString(), 0

    def attempt(left: float) -> str:
        nonlocal attempts
        attempts += 1
        return pb.CommitResponse.FromString(channel.unary("Commit", request, left)).current_id

    with _awaiting_answer(stored.name, "replaced"):
        current_id = channel.with_retries(attempt, seconds, retry=retry)
    if current_id == stored.id:
        return
    if attempts > 1 and current_id not in ("", stored.replaces_id):
        raise _unknown(stored.name, "replaced", "the master was lost, and another client has since stored it")
    raise UnavailableError(
        f"the master at {channel.address} lost the matrix before it was committed as {stored.name!r}"
    )


@contextlib.contextmanager
def _awaiting_answer(name: str, change: str) -> Iterator[None]:
    """Wrap the call that changes a name. If it ends with no answer, report that the outcome is unknown.

    `change` is the word for what the call does: "replaced" or "deleted".
    """
    doubt = f"The name {name!r} may or may not have been {change}."
    if not cancellation.pass_point_of_no_return(doubt):
        raise Error("the request was cancelled")
    try:
        yield
    except (LimitError, NotStoredError, OutcomeUnknownError):
        raise
    except Error as error:
        raise _unknown(name, change, error) from None
    except BaseException as error:  # such as Ctrl-C, which must keep its type
        error.add_note(doubt)
        raise


@contextlib.contextmanager
def _with_older_master(name: str) -> Iterator[None]:
    """Wrap a store on a master that has no Commit call, and report when its outcome is unknown.

    Such a master replaces the name by itself, even after the deadline.
    """
    cancellation.pass_point_of_no_return(doubt := f"The name {name!r} may or may not have been replaced.")
    try:
        yield
    except (UnavailableError, DeadlineError) as error:
        # Two failures leave the name unchanged for certain: one in the race, which alone brings a report,
        # and a refusal by a master that is stopping.
        if error.report or "the master is stopping" in str(error):
            raise
        raise _unknown(name, "replaced", f"{error} (this master is too old to tell)") from None
    except KeyboardInterrupt as error:
        error.add_note(doubt)
        raise


def _unknown(name: str, change: str, cause: object) -> OutcomeUnknownError:
    return OutcomeUnknownError(
        f"the name {name!r} may or may not have been {change}, so look at it before trying again: {cause}"
    )
