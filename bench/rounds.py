"""Taking turns, and comparing within a round, since a machine's speed drifts between rounds."""

import statistics
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from bench.host import Host, Sample
from bench.systems.blocks import Split

T = TypeVar("T")

_TRIAL_SECONDS = 1.0


def interleaved(players: Sequence[T], rounds: int) -> Iterator[tuple[int, T]]:
    """Each round starts with the next player, so that nobody always goes first."""
    for number in range(rounds):
        for place in range(len(players)):
            yield number, players[(number + place) % len(players)]


def warm_up(host: Host, what: str, splits: Sequence[Split], job: Callable[[], Sample]) -> None:
    """A peer then tries each split, and keeps the fastest."""
    announce(f"{what}, {host.title}, warm-up", job())
    seconds: dict[Split, float] = {}
    for split in splits if host.peer else ():
        host.ask("split", *split)
        samples = [job()]
        while sum(sample.seconds for sample in samples) < _TRIAL_SECONDS:
            samples.append(job())
        seconds[split] = statistics.median(sample.seconds for sample in samples)
        announce(f"{what}, {host.title}, trial", samples[-1])
    if seconds:
        host.ask("split", *min(seconds, key=seconds.__getitem__))


def ratios(samples: Sequence[Sample], others: Sequence[Sample]) -> list[float]:
    """Over the rounds that both ran."""
    return [ours.seconds / theirs.seconds for ours, theirs in zip(samples, others, strict=False)]


def announce(what: str, sample: Sample) -> None:
    line = f"{what}: {sample.seconds:.3f} s, {sample.cpu_seconds:.2f} CPU s {sample.details.get('plan', '')}"
    print(line, file=sys.stderr)
