"""Random kills, pauses and restarts under traffic. The seed fixes the jobs, the faults and their victims."""

import random

from tests.chaos.stack import name_of
from tests.chaos.traffic import Traffic

_MOST_HARMED = 5


class Storm:
    """`struck` holds the names of the workers that each kind of fault was done to."""

    def __init__(self, stack, seed):
        self._stack, self._seed = stack, seed
        self._random = random.Random(seed)
        self._cures = {}
        self.struck = {"kill": set(), "pause": set(), "restart": set()}

    def blow(self, faults, jobs_per_fault):
        """Return the report of every job."""
        kinds = [*self.struck] * (faults // len(self.struck))
        self._random.shuffle(kinds)
        with Traffic(self._stack.client, self._seed) as traffic:
            for kind in kinds:
                victim = self._random.choice([w for w in self._stack.workers if w not in self._cures])
                traffic.wait_for_task_on(name_of(victim))
                self._strike(kind, victim)
                traffic.wait_for_jobs(jobs_per_fault)
                if len(self._cures) >= self._random.randint(2, _MOST_HARMED):
                    self._cures.pop(self._random.choice(list(self._cures)))()
        return traffic.reports

    def _strike(self, kind, victim):
        self.struck[kind].add(name_of(victim))
        if kind == "kill":
            victim.kill()
            self._cures[victim] = victim.start
        elif kind == "pause":
            victim.pause()
            self._cures[victim] = victim.unpause
        else:
            victim.restart(timeout=0)
