"""Turning the reason why a race was given up into an error that the user can act on."""

from collections import defaultdict
from collections.abc import Iterable

from rkrp_codes.errors import AccuracyError, DeadlineError, Error, WorkersLostError
from rkrp_codes.operands import Operands
from rkrp_master.engine.record import JobRecord
from rkrp_master.engine.roster import Roster
from rkrp_master.race import GiveUp, Race
from rkrp_master.race.machine import NO_WORKERS_SECONDS

_MOST_NAMES = 16
"""The most workers that a message names in one list, so that it stays readable on a large pool."""


def explain(order: GiveUp, race: Race, record: JobRecord, roster: Roster, operands: Operands) -> Error:
    """Return the error to raise for a race that ended with this order."""
    assert record.plan
    results = "{} of the {} results needed".format(*race.rules.results)
    estimate = record.totals.error_estimate
    if operands.exact:
        shortfall = f"the error estimate is {estimate:.2g}, and exact integers need {operands.tolerance:.2g}"
    else:
        shortfall = f"the error estimate is {estimate:.2g} and the tolerance is {operands.tolerance:.2g}"
    workers = _workers(race, record, roster)

    match order.cause:
        case "accuracy":
            advice = f"{_opinions(race)}loosen the tolerance or use a wider type"
            if record.totals.condition_number > 10:
                advice = "use the systematic scheme with refill, fewer blocks or more parity"
                advice += "" if operands.exact else ", or pass tolerance=inf to see the result as it is"
            return AccuracyError(
                f"no results to be had decode within the tolerance: {shortfall} "
                f"(condition number {record.totals.condition_number:.2g}); {advice}"
            )
        case "deadline":
            refused = f" ({shortfall}, so it waited for more)" if estimate > operands.tolerance else ""
            return DeadlineError(f"the deadline passed with {results}{refused}{workers}")
        case "tasks lost":
            return WorkersLostError(
                f"more tasks were lost than parity {record.plan.parity} covers, and refill is off{workers}"
            )
        case "no workers":
            return WorkersLostError(
                f"no worker has been live for {NO_WORKERS_SECONDS:g} s, with {results}{workers}"
            )
        case "workers barred":
            return WorkersLostError(f"every worker keeps failing this job's tasks{workers}")


def _opinions(race: Race) -> str:
    """Return a clause that says whether a faulty worker has been ruled out for a plain block's error."""
    workers: dict[tuple[int, int], set[str]] = defaultdict(set)
    for task in race.tasks:
        if not task.usable and race.rules.awaits(task):
            workers[task.group, task.index].add(task.worker)
    if (most := max(map(len, workers.values()), default=0)) > 1:
        return f"{most} workers computed one block and none met it, so "
    return "to rule out a faulty worker, use refill and two or more workers; otherwise " if most else ""


def _workers(race: Race, record: JobRecord, roster: Roster) -> str:
    """Return the end of an error message, which lists the workers that were late, silent or at fault."""
    undecoded = [entry for entry in record.tasks if race.rules.awaits(entry.task)]
    failed = [entry for entry in record.tasks if entry.task.fate == "failed"]
    waited_for = race.outcome == GiveUp("deadline")
    listed = roster.workers.values()
    lists = {
        "late": (e.worker_name for e in undecoded if e.task.fate == "cancelled" and waited_for),
        "silent": (worker.name for worker in listed if worker.state == "silent"),
        "wrong": (entry.worker_name for entry in record.tasks if entry.task.fate == "rejected"),
        "resting after wrong results": (worker.name for worker in listed if worker.resting),
        "failed": (entry.worker_name for entry in failed),
    }
    parts = [f"{label}: {names}" for label, found in lists.items() if (names := _names(found))]
    if failed:
        parts.append(f"the last failure: {failed[-1].task.error}")
    if all(worker.state == "dead" for worker in listed):
        parts.append("no worker is live")
    return "".join(f"; {part}" for part in parts)


def _names(names: Iterable[str]) -> str:
    distinct = sorted(set(names))
    more = f" and {len(distinct) - _MOST_NAMES} more" if len(distinct) > _MOST_NAMES else ""
    return ", ".join(distinct[:_MOST_NAMES]) + more
