"""Shapes as PNG, with matplotlib."""

import warnings
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, Polygon

from rkrp._pictures.shapes import Box, Label, Picture, Stroke

_MOST_PIXELS = 30_000
"""The greatest height of a PNG. A taller picture is drawn at a lower resolution.

A judgement, which bounds the image's memory at the cost of sharpness in a very tall timeline.
"""


def write(path: Path, picture: Picture) -> None:
    """Draw the picture into a file."""
    # At 72 to the inch, a pixel of the layout is a point of matplotlib's.
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(picture.width / 72, picture.height / 72))
        axes = figure.add_axes((0, 0, 1, 1), xlim=(0, picture.width), ylim=(picture.height, 0))
        axes.set_axis_off()
        for depth, shape in enumerate(picture.shapes):
            match shape:
                case Box(x, y, width, height, fill, stroke, radius):
                    style = f"round,pad=0,rounding_size={radius}"
                    axes.add_artist(
                        FancyBboxPatch((x, y), width, height, style, fc=fill, ec=stroke, zorder=depth)
                    )
                case Stroke(points, stroke, width, fill):
                    axes.add_artist(Polygon(points, closed=False, fc=fill, ec=stroke, lw=width, zorder=depth))
                case Label(x, _, text, fill, size, anchor, bold):
                    side = {"start": "left", "middle": "center", "end": "right"}[anchor]
                    font = {"size": size * 0.92, "weight": "bold" if bold else "normal"}  # DejaVu runs wide
                    axes.text(
                        x, shape.baseline, text, font, color=fill, ha=side, zorder=depth, parse_math=False
                    )
        figure.savefig(path, format="png", dpi=72 * min(2, _MOST_PIXELS / picture.height), transparent=True)
