"""What a picture is made of, in pixels from its top left corner."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

INK = "#1f2328"


@dataclass(frozen=True)
class Box:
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
    points: Sequence[tuple[float, float]]
    stroke: str
    width: float = 1
    fill: str = "none"


@dataclass(frozen=True)
class Label:
    """`y` is the middle of the line of text."""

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
    """Shapes, from back to front. The title says what they show."""

    width: float
    height: float
    title: str
    shapes: Sequence[Shape]
