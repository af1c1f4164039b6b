"""Simulated time, and things that take it: links, and the master's CPU."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable


class Clock:
    """Calls actions in the order of their times."""

    def __init__(self) -> None:
        self.now = 0.0
        self._serials = itertools.count()
        self._due: list[tuple[float, int, Callable[[], None]]] = []

    @property
    def next_due(self) -> float:
        return self._due[0][0] if self._due else math.inf

    def at(self, time: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._due, (max(time, self.now), next(self._serials), action))

    def advance(self, until: float) -> None:
        """To the next time at which anything is due, or else to `until`."""
        self.now = min(self.next_due, until)
        while self.next_due <= self.now:
            heapq.heappop(self._due)[2]()


class Link:
    """Shared equally by the flows on it."""

    def __init__(self, clock: Clock, rate: float) -> None:
        self._clock, self._rate = clock, rate
        self._given = self._updated = 0.0  # to a flow that had been here from the start, and when
        self._ends: dict[Flow, float] = {}
        self._version = 0

    def add(self, flow: "Flow", size: float) -> None:
        if size and self._rate < math.inf:
            flow.waits_for += 1
            self._update()
            self._ends[flow] = self._given + size / self._rate
            self._plan()

    def drop(self, flow: "Flow") -> None:
        if flow in self._ends:
            self._update()
            del self._ends[flow]
            self._plan()

    def _update(self) -> None:
        self._given += (self._clock.now - self._updated) / max(len(self._ends), 1)
        self._updated = self._clock.now

    def _plan(self) -> None:
        self._version = version = self._version + 1
        if self._ends:
            end = min(self._ends.values())
            due = self._clock.now + (end - self._given) * len(self._ends)
            self._clock.at(due, lambda: self._end(end) if self._version == version else None)

    def _end(self, end: float) -> None:
        self._update()
        ended = [flow for flow, own in self._ends.items() if own <= end + 1e-9]
        for flow in ended:
            del self._ends[flow]
        self._plan()
        for flow in ended:
            flow.pass_one()


class Flow:
    """It ends when each link has carried its size, and those that it follows have ended."""

    def __init__(
        self,
        clock: Clock,
        sizes: Iterable[tuple[Link, float]],
        on_end: Callable[[], None],
        following: Iterable["Flow"] = (),
        lag_seconds: float = 0.0,
    ) -> None:
        self.ended, self.waits_for = False, 1
        self._clock, self._on_end, self._lag_seconds = clock, on_end, lag_seconds
        self._links, self._followers = list[Link](), list[Flow]()
        for link, size in sizes:
            self._links.append(link)
            link.add(self, size)
        for other in following:
            if not other.ended:
                self.waits_for += 1
                other._followers.append(self)
        self.pass_one()

    def pass_one(self) -> None:
        self.waits_for -= 1
        if not self.waits_for:
            self._clock.at(self._clock.now + self._lag_seconds, self._end)

    def cancel(self) -> None:
        self.ended = True
        for link in self._links:
            link.drop(self)

    def _end(self) -> None:
        if not self.ended:
            self.ended = True
            self._on_end()
            for follower in self._followers:
                follower.pass_one()
