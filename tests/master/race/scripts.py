"""Races as short scripts. Each line is `time event... => the orders that follow`.

Workers are letters. `2@c` is row 2 on worker c, `1.2@c` that of group 1, and `8[0,1|2]` a fresh row
over block rows 0 and 1 and block column 2.
"""

import pytest

from rkrp_master import race as r


def play(script, shape, deadline=100.0, holders=None):
    race = r.Race(shape, 0.0, deadline, holders, grace_seconds=0.0)
    for line in script.strip().splitlines():
        happening, _, expected = line.partition("=>")
        now, *words = happening.split()
        if words == ["alarm"]:
            assert race.wake_at == pytest.approx(float(now)), line
        events = [event for word in words if word != "alarm" for event in _events(race, word)]
        orders = race.handle(race.wake_at if words == ["alarm"] else float(now), *events)
        assert ", ".join(_text(order, shape) for order in orders) == expected.strip(), line
    return race


def _events(race, word):
    verb, _, subjects = word.partition(":")
    if verb == "decoded":
        return [r.Decoded(int(subjects or 0))]
    if verb in ("recovered", "too-rough"):
        return [r.Recovered(int(subjects), accurate=verb == "recovered")]
    if verb == "refused":
        return [r.Refused(0, int(subjects) if subjects else None)]
    if verb == "doubt":
        return [r.Doubted(next(task for task in race.tasks if task.index == int(subjects)))]
    running = {task.worker: task for task in race.tasks if task.fate == "running"}
    make = {
        "join": lambda worker: r.WorkerJoined(worker, 1.0),
        "join-slow": lambda worker: r.WorkerJoined(worker, 3.0),
        "silent": r.WorkerSilent,
        "lost": r.WorkerLost,
        "done": lambda worker: r.TaskFinished(running[worker]),
        "noisy": lambda worker: r.TaskFinished(running[worker], noise=1.0),
        "borderline": lambda worker: r.TaskFinished(running[worker], noise=9.0),
        "inaccurate": lambda worker: r.TaskFinished(running[worker], noise=11.0, usable=False),
        "fail": lambda worker: r.TaskFailed(running[worker], "broken"),
        "wrong": lambda worker: r.TaskFailed(running[worker], "wrong", rejected=True),
    }[verb]
    return [make(worker) for worker in subjects]


def _text(order, shape):
    def name(task):
        group = f"{task.group}." if shape.groups > 1 else ""
        mixes = "[" + "|".join(",".join(map(str, side)) for side in task.mixes) + "]" if task.mixes else ""
        return f"{group}{task.index}{mixes}"

    match order:
        case r.Start(task):
            return f"{name(task)}@{task.worker}"
        case r.Cancel(task):
            return f"cancel {task.worker}"
        case r.Overrule(task):
            return f"overrule {task.worker}"
        case r.Decode(_, tasks):
            return "decode " + " ".join(map(name, tasks))
        case r.Recover(number, _, tasks):
            return f"recover #{number} from " + " ".join(map(name, tasks))
        case r.GiveUp(cause):
            return f"give up: {cause}"
    return "finish"
