"""The rules for many small tiles and a coded tail.

1. While there are tiles to hand out, each worker runs one and has its next on the way.
2. After that, an idle worker takes the first of these that there is:
   a tile that has failed or is late, unless parity can be counted on for it;
   a tile that waits behind another worker's;
   parity over the tiles that are still running, if not too much of it runs already.
3. A tile is final once its plain result has passed the check, or parity has given it within the tolerance.
   Any other task for it is then cancelled.
4. A tile whose plain result is past the tolerance is left to `doubts.py`. If none does better, the job fails.

Until the tail, an event costs the same however many tiles there are. In it, at most two for each worker
are outstanding.
"""

import itertools
from collections.abc import Iterator

from rkrp_master.race import parity_groups
from rkrp_master.race.job_workers import JobWorkers
from rkrp_master.race.messages import Cause, Decode, Decoded, Recover, Recovered, Refused, Verdict
from rkrp_master.race.parity_groups import ParityGroup
from rkrp_master.race.patches import Patches, Tile
from rkrp_master.race.tasks import Grid, Task

_COPY_AFTER_TASKS = 2.0
"""A tile with over this many typical tasks' time still to go gets a plain copy, and not shared parity.

The value is a judgement, not a measured optimum.
"""
_TILES_TRIED = 24
"""How many tiles are considered for a new parity group.

Trying more fills a parity group better, and takes longer on a large pool. The value is a judgement.
"""


class Tiling:
    """Hands out a grid's tiles, and backs up the last ones. `machine.Rules` describes the public methods.

    Each tile is in one of three states: still in `_patches`, outstanding, or final. An outstanding tile is in
    at most one parity group.

    Attributes:
        _tiles: How many tiles the job has.
        _lacking: How many tiles are not final.
        _lacking_in: The same count for each group.
        _undecoded: How many groups the decoder has yet to accept.
        _outstanding: For each tile that has been handed out and is not final, every plain task that these
            rules have started for it, oldest first.
        _plain: The task that gave each tile that is final by a plain result.
        _won: The same tasks, listed by group.
        _parity_group_of: The parity group of each outstanding tile that has one, and of each parity task.
        _judged: The parity groups that are with the decoder, by the number of their `Recover` order.
        _touched: An ordered set of the parity groups that have changed since the last call to `judge`.
        _complete: The groups whose tiles are all final, and whose `Decode` has not been ordered yet.
        _speculating: The speculative tasks that workers have. There are at most `Grid.parity`.
        _numbers: The source of parity tasks' indices and of `Recover` numbers.
    """

    def __init__(self, grid: Grid, workers: JobWorkers) -> None:
        self._grid, self._workers = grid, workers
        self._patches = Patches(grid)
        self._tiles = self._lacking = self._patches.left
        self._lacking_in = [self._patches.each_group] * grid.groups
        self._undecoded = grid.groups
        self._outstanding: dict[Tile, list[Task]] = {}
        self._plain: dict[Tile, Task] = {}
        self._won: list[list[Task]] = [[] for _ in range(grid.groups)]
        self._parity_group_of: dict[Tile | Task, ParityGroup] = {}
        self._judged: dict[int, ParityGroup] = {}
        self._touched: dict[ParityGroup, None] = {}
        self._complete: list[int] = []
        self._speculating: set[Task] = set()
        self._numbers = itertools.count(grid.m * grid.n)
        self.cause: Cause | None = None

    @property
    def done(self) -> bool:
        return not self._undecoded

    @property
    def needs_workers(self) -> bool:
        return self._lacking > sum(len(parity_group.missing) for parity_group in self._judged.values())

    @property
    def results(self) -> tuple[int, int]:
        return self._tiles - self._lacking, self._tiles

    def is_still_speculative(self, task: Task) -> bool:
        if not task.speculative:
            return False
        tiles = [(task.group, task.index)] if task.plain else self._parity_group_of[task].missing
        return all(self._on_time(tile, besides=task) for tile in tiles)

    def awaits(self, task: Task) -> bool:
        return (task.group, task.index) in self._outstanding

    def on_end(self, task: Task) -> None:
        self._speculating.discard(task)
        if task.fate == "won" and not task.plain:
            self._touched[self._parity_group_of[task]] = None
        elif task.fate == "won" and task.usable:
            self._accept(task)

    def on_doubt_settled(self, doubted: Task, better: Task | None) -> None:
        if not self.awaits(doubted):
            return
        if not better:
            self.cause = "accuracy"
        elif better.repeat:  # a task that is no repeat is about to be accepted in `on_end`
            self._accept(better)

    def on_loss(self, worker: str) -> None:
        """Do nothing: the other workers steal a lost worker's tiles as they run out of their own."""

    def on_verdict(self, verdict: Verdict) -> None:
        match verdict:
            case Decoded():
                self._undecoded -= 1
            case Refused():
                self.cause = "accuracy"  # recovered tiles have passed already, so a plain tile is at fault
            case Recovered(number, accurate):
                parity_group = self._judged.pop(number)
                tiles, parity_group.judging = parity_group.judging, ()
                parity_group.surplus += not accurate
                self._touched[parity_group] = None
                for tile in tiles if accurate else ():
                    if tile in self._outstanding:
                        self._settle(tile)

    def judge(self) -> None:
        for parity_group in self._touched:
            in_hand = parity_group.in_hand
            if (
                parity_group.missing
                and not parity_group.judging
                and len(in_hand) >= len(parity_group.missing) + parity_group.surplus
            ):
                self._recover(parity_group, in_hand)
        self._touched.clear()
        self._workers.orders += [Decode(group, tuple(self._won[group])) for group in self._complete]
        self._complete.clear()

    def assign(self) -> None:
        workers, patches = self._workers, self._patches
        patches.deal(idle := workers.ready_workers())
        idle = idle if workers.tasks else patches.owners_first(idle)
        while idle and patches.left:
            self._start(patches.take(idle[0]), idle.pop(0))
        # The last tiles go to whoever is free first, so they are not promised to anyone.
        for worker in workers.ready_workers(busy_with=1) if patches.left > len(workers.members) else ():
            if patches.left > len(workers.members):
                self._start(patches.take(worker), worker)
        if idle:
            idle.sort(key=lambda worker: self._is_slow(worker))
            for tile in itertools.islice(self._tiles_needing_worker(), len(idle)):
                self._start(tile, idle.pop(0))
        for worker in idle:
            if self._is_slow(worker) or not self._speculate(worker):
                break

    def _start(self, tile: Tile, worker: str, *, speculative: bool = False) -> Task:
        earlier = self._outstanding.setdefault(tile, [])
        again = not speculative and any(task.fate != "withdrawn" for task in earlier)
        earlier.append(task := Task(*tile, plain=True, refill=again, speculative=speculative))
        self._workers.start(task, worker)
        return task

    def _accept(self, task: Task) -> None:
        """Make a tile final from this task's plain result."""
        self._plain[task.group, task.index] = task
        self._won[task.group].append(task)
        self._settle((task.group, task.index))

    def _settle(self, tile: Tile) -> None:
        """Count an outstanding tile as final, and cancel the tasks that this makes useless."""
        for task in self._outstanding.pop(tile):
            self._cancel(task)
        if parity_group := self._parity_group_of.pop(tile, None):
            parity_group.missing.remove(tile)
            self._touched[parity_group] = None
            for task in () if parity_group.missing else parity_group.parity:
                self._cancel(task)
        self._lacking -= 1
        self._lacking_in[tile[0]] -= 1
        if not self._lacking_in[tile[0]]:
            self._complete.append(tile[0])

    def _cancel(self, task: Task) -> None:
        """Cancel a task that is no longer needed. If it was late, mark its worker as overtaken."""
        if task.fate == "running" and self._workers.pace.trails(self._workers.now - task.started):
            task.late = True
        if task.out and task.late:  # its worker may be frozen, so what waits there must not count as begun
            self._speculating.difference_update(self._workers.mark_overtaken(task.worker))
        self._speculating.discard(task)
        self._workers.cancel(task)

    def _recover(self, parity_group: ParityGroup, parity: list[Task]) -> None:
        """Order the decoder to solve for a parity group's missing tiles from these parity results."""
        parity_group.judging = tuple(sorted(parity_group.missing))
        group, number = parity_group.judging[0][0], next(self._numbers)
        self._judged[number] = parity_group
        held = {
            self._plain[tile]: None
            for task in parity
            for tile, _ in parity_groups.crossings(self._grid, group, task.mixes or ((), ()))
            if tile not in parity_group.missing
        }
        self._workers.orders.append(Recover(number, group, (*held, *parity)))

    def _on_time(self, tile: Tile, besides: Task | None = None) -> bool:
        """Return whether a tile is being repeated, or has a task other than `besides` that is on time."""
        tasks = self._outstanding[tile]
        return any(task.doubted or (task.out and not task.late and task is not besides) for task in tasks)

    def _is_slow(self, worker: str) -> bool:
        return self._workers.pace.is_slow(self._workers.members[worker].last_seconds)

    def _tiles_needing_worker(self) -> Iterator[Tile]:
        """Yield the tiles that need a worker now.

        First come the tiles that failed or are late, beyond those that parity can be counted on for. Then
        come the tiles that wait behind another task, longest wait first. Each of those is withdrawn as it is
        yielded.
        """
        allowed: dict[ParityGroup, int] = {}
        for tile in [tile for tile in self._outstanding if not self._on_time(tile)]:
            if parity_group := self._parity_group_of.get(tile):
                allowed[parity_group] = allowed.get(parity_group, parity_group.recoverable) - 1
            if not parity_group or (allowed[parity_group] < 0 and not parity_group.judging):
                yield tile
        waiting = [tasks[-1] for tasks in self._outstanding.values() if tasks[-1].fate == "waiting"]
        for task in sorted(waiting, key=lambda task: -self._due(self._workers.members[task.worker].tasks[0])):
            self._workers.cancel(task)
            yield task.group, task.index

    def _due(self, task: Task) -> float:
        """Guess when a running task will end. One that is overdue is taken to need as long again."""
        workers = self._workers
        usual = workers.members[task.worker].last_seconds or workers.pace.typical_seconds
        age = workers.now - task.started
        return workers.now + (usual - age if age < usual else age)

    def _speculate(self, worker: str) -> bool:
        """Start parity or a plain copy where it is most likely to help. Return whether one was started."""
        grid = self._grid
        if len(self._speculating) >= grid.parity or not self._outstanding:
            return False
        if not self._workers.waited(grid.parity_delay_seconds) or not (parity_group := self._most_exposed()):
            return False
        tiles = [tile for tile in parity_group.missing if not self._is_doubled(tile)]
        if len(parity_group.missing) == 1 or parity_group.surplus:
            task = self._start(min(tiles), worker, speculative=True)
        else:
            mixed = parity_groups.mixes(grid, parity_group.missing)
            task = Task(tiles[0][0], next(self._numbers), plain=False, speculative=True, mixes=mixed)
            parity_group.parity.append(task)
            self._parity_group_of[task] = parity_group
            self._workers.start(task, worker)
        self._speculating.add(task)
        return True

    def _most_exposed(self) -> ParityGroup | None:
        """Return the parity group that most needs another task, or None if none needs one.

        If some tile has neither a parity group nor a second task, a new parity group is formed around the one
        that is due last. Otherwise it is the parity group with the most tiles beyond its parity's reach.
        """

        def is_loose(tile: Tile) -> bool:
            return tile not in self._parity_group_of and tile in self._outstanding

        def due(tile: Tile) -> float:
            return min((self._due(t) for t in self._outstanding[tile] if t.out), default=self._workers.now)

        loose = [tile for tile in self._outstanding if is_loose(tile) and not self._is_doubled(tile)]
        if loose:
            first, *others = sorted(loose, key=due, reverse=True)
            typical = self._workers.pace.typical_seconds
            if typical and due(first) > self._workers.now + _COPY_AFTER_TASKS * typical:
                others = []  # it is clear which tile is the straggler, so a plain copy is best
            # The likely stragglers are kept apart, so that one parity result each can give them.
            near = itertools.islice((tile for tile in reversed(others) if tile[0] == first[0]), _TILES_TRIED)
            parity_group = ParityGroup(parity_groups.gather(self._grid, first, near, self._plain, is_loose))
            self._parity_group_of.update(dict.fromkeys(parity_group.missing, parity_group))
            return parity_group
        exposed = {
            parity_group: sum(not self._is_doubled(tile) for tile in parity_group.missing)
            - parity_group.recoverable
            for parity_group in dict.fromkeys(filter(None, map(self._parity_group_of.get, self._outstanding)))
            if not parity_group.judging
        }
        worst = max(exposed, key=exposed.__getitem__, default=None)
        return worst if worst and exposed[worst] > 0 else None

    def _is_doubled(self, tile: Tile) -> bool:
        """Return whether a tile has two tasks that are on time, or is being repeated to settle a doubt."""
        tasks = self._outstanding[tile]
        if any(task.doubted for task in tasks):
            return True
        return len(tasks) > 1 and sum(task.out and not task.late for task in tasks) > 1
