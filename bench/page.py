"""The generated parts of docs/performance.md."""

import re
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

PAGE = Path(__file__).resolve().parent.parent / "docs" / "performance.md"
FIGURES = PAGE.parent / "figures" / "performance"


@dataclass(frozen=True)
class Target:
    """Measurements, and the bound that their median should keep: an upper one unless `at_least`."""

    what: str
    measured: Sequence[float]
    bound: float
    unit: str = "×"
    at_least: bool = False

    @property
    def met(self) -> bool:
        median = statistics.median(self.measured)
        return median >= self.bound if self.at_least else median <= self.bound


@dataclass(frozen=True)
class Section:
    """What a section found. Only `text` goes on the page, and the rest is printed with it."""

    text: str
    targets: Sequence[Target] = ()
    machine: str = ""
    details: Sequence[str] = ()

    def __str__(self) -> str:
        return paragraphs(self.machine, self.text, *self.details, targets(self.targets))


def paragraphs(*parts: str) -> str:
    return "\n\n".join(filter(None, parts))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def targets(listed: Iterable[Target]) -> str:
    rows = [
        (
            target.what,
            f"at {'least' if target.at_least else 'most'} {target.bound:,.4g}{target.unit}",
            spread(target.measured) + target.unit,
            "met" if target.met else "**missed**",
        )
        for target in listed
    ]
    return table(("target", "bound", "result", "verdict"), rows) if rows else ""


def number(value: float) -> str:
    digits = 0 if value >= 100 else 1 if value >= 10 else 2 if value >= 0.1 else 3
    return f"{value:,.{digits}f}"


def spread(values: Sequence[float]) -> str:
    """The median, and the range if there is one."""
    median = number(statistics.median(values))
    return f"{median} ({number(min(values))}–{number(max(values))})" if len(values) > 1 else median


def figure(name: str, description: str) -> str:
    return f"![{description}]({(FIGURES / name).relative_to(PAGE.parent)})"


def with_section(page: str, name: str, text: str) -> str:
    """The page with what lies between one section's marks replaced."""
    begin, end = f"<!-- generated: {name} -->", f"<!-- end: {name} -->"
    page, found = re.subn(f"{begin}.*?{end}", lambda _: f"{begin}\n\n{text}\n\n{end}", page, flags=re.DOTALL)
    if found != 1:
        raise ValueError(f"{PAGE.name} must have one {begin} followed by {end}")
    return page
