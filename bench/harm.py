"""Faults that are put on a worker from outside, alike for every system."""

import contextlib
import math
import time
from dataclasses import dataclass, field
from typing import Literal

import psutil

from bench import network, page, usage
from bench.host import Host, Sample

Fault = Literal["killed", "frozen", "throttled", "cut off"]

_POLL_SECONDS = 0.02
_THROTTLE_PERIOD_SECONDS = 0.1


@dataclass(frozen=True)
class Outcome:
    sample: Sample
    struck: bool
    over_cap: bool
    cap_seconds: float


@dataclass
class Record:
    """One system's calm jobs, and each harmed one with the calm job of its round."""

    calm: list[Sample] = field(default_factory=list)
    harmed: dict[Fault, list[tuple[Outcome, Sample]]] = field(default_factory=dict)

    def over_calm(self, fault: Fault) -> list[float]:
        """Infinite for a job that was over the cap."""
        return [math.inf if o.over_cap else o.sample.seconds / calm.seconds for o, calm in self.harmed[fault]]

    def cell(self, fault: Fault) -> str:
        if fault not in self.harmed:
            return "not measured"
        ratios = self.over_calm(fault)
        ended = [each for each in ratios if each < math.inf]
        if len(ended) == len(ratios):
            return page.spread(ratios)
        rest, cap = f"; otherwise {page.spread(ended)}" if ended else "", self.harmed[fault][0][0].cap_seconds
        return f"still waiting at {cap:g} s in {len(ratios) - len(ended)} of {len(ratios)}{rest}"


def calm_job(host: Host) -> tuple[Sample, float]:
    """Also returns the CPU seconds of the average worker."""
    workers = _workers(host)
    before = usage.cpu_seconds(workers)
    sample = host.multiply()
    return sample, (usage.cpu_seconds(workers) - before) / len(workers)


def harmed_job(host: Host, fault: Fault, after_cpu_seconds: float, cap_seconds: float) -> Outcome:
    """Strike the first worker to spend so long on the job: that one is sure to be in the midst of it.

    At the cap the worker is let go, so that the job can end and be checked.
    """
    spent = {worker: usage.cpu_seconds([worker]) for worker in _workers(host)}
    victim: psutil.Process | None = None
    over_cap = False

    def harm() -> None:
        nonlocal victim, over_cap
        cap = time.monotonic() + cap_seconds
        while not victim:
            if host.answers_within(_POLL_SECONDS):
                return
            busy = (w for w, before in spent.items() if usage.cpu_seconds([w]) - before >= after_cpu_seconds)
            victim = next(busy, None)
        over_cap = not _strike(host, victim, fault, cap)

    sample = host.multiply(harm)
    if victim and fault == "throttled":
        # A scheduler that has learnt who is slow must not bring that to the next round.
        victim.kill()
    if victim and fault in ("killed", "throttled"):
        _wait_for_end(victim)
    return Outcome(sample, victim is not None, over_cap, cap_seconds)


def _strike(host: Host, victim: psutil.Process, fault: Fault, cap: float) -> bool:
    """Whether the job ended before the cap."""
    if fault == "killed":
        victim.kill()
        return host.answers_within(max(cap - time.monotonic(), 0))
    if fault == "cut off":
        network.set_link(victim.pid, up=False)
        ended = host.answers_within(max(cap - time.monotonic(), 0))
        network.set_link(victim.pid, up=True)
        return ended
    while (left := cap - time.monotonic()) > 0:
        victim.suspend()
        ended = host.answers_within(left if fault == "frozen" else 0.9 * _THROTTLE_PERIOD_SECONDS)
        victim.resume()
        if ended or (fault == "throttled" and host.answers_within(0.1 * _THROTTLE_PERIOD_SECONDS)):
            return True
    return False


def _wait_for_end(process: psutil.Process) -> None:
    """Reaping it is left to its parent, which does so only once its last thread has gone."""
    with contextlib.suppress(psutil.NoSuchProcess):
        while process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1:
            time.sleep(_POLL_SECONDS)


def _workers(host: Host) -> list[psutil.Process]:
    return [psutil.Process(pid) for pid in host.ask("workers")]
