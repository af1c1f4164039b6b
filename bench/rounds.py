"""Taking turns, and comparing within a round, since a machine's speed drifts between rounds."""

import statistics
import sys
from collections.abc import Iterator, Sequence
from typing import TypeVar

from bench.host import Sample

T = TypeVar("T")


def interleaved(players: Sequence[T], rounds: int) -> Iterator[tuple[int, T]]:
    """Each round starts with the next player, so that nobody always goes first."""
    for number in range(rounds):
        for place in range(len(players)):
            yield number, players[(number + place) % len(players)]


def ratios(samples: Sequence[Sample], others: Sequence[Sample]) -> list[float]:
    """Over the rounds that both ran."""
    return [ours.seconds / theirs.seconds for ours, theirs in zip(samples, others, strict=False)]


def median_ratio(samples: Sequence[Sample], others: Sequence[Sample]) -> float:
    return statistics.median(ratios(samples, others))


def announce(what: str, sample: Sample) -> None:
    line = f"{what}: {sample.seconds:.3f} s, {sample.cpu_seconds:.2f} CPU s {sample.details.get('plan', '')}"
    print(line, file=sys.stderr)
