"""What a picture is made of, in pixels from its top left corner."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

INK = "#1f2328"


@dataclass(frozen=True)
class Box:
    """A rectangle whose top left corner is (x, y). `radius` rounds its corners."""

    x: float
    y: float
    width: float
    height: float
    fill: str
    stroke: str = "none"
    radius: float = 0
    tooltip: str = ""


@dataclass(frozen=True)
class Stroke:
    """A line through `points`, in the colour `stroke`."""

    points: Sequence[tuple[float, float]]
    stroke: str
    width: float = 1
    fill: str = "none"


@dataclass(frozen=True)
class Label:
    """One line of text. `y` is its vertical middle, and `anchor` says which part of it lies at `x`."""

    x: float
    y: float
    text: str
    fill: str = INK
    size: float = 12
    anchor: Literal["start", "middle", "end"] = "start"
    bold: bool = False

    @property
    def baseline(self) -> float:
        return self.y + 0.35 * self.size


Shape = Box | Stroke | Label


@dataclass(frozen=True)
class Picture:
    """A whole drawing: its size, a title that says what it shows, and its shapes from back to front."""

    width: float
    height: float
    title: str
    shapes: Sequence[Shape]
