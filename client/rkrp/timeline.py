"""A picture of a job's race: a row for each worker, a bar for each task, and a line where decoding began.

from rkrp import timeline
timeline.save("race.svg", result.report)
"""

import os
from importlib.util import find_spec
from pathlib import Path

from rkrp._pictures.layout import lay_out
from rkrp._pictures.svg import document
from rkrp.files import atomic_path, check_writable
from rkrp.report import Report
from rkrp_codes.errors import InvalidArgumentError

__all__ = ["check_output", "save", "svg"]


def save(path: str | os.PathLike[str], report: Report, *, notes: dict[str, str] | None = None) -> None:
    """Write a report's timeline to a file atomically, as .svg or, with the `plot` extra, as .png.

    Args:
        notes: Text to put at the end of some workers' rows, by worker name, in place of their tasks' fates.
    """
    suffix = _format(path)
    with atomic_path(path) as temporary:
        if suffix == ".svg":
            temporary.write_text(svg(report, notes=notes), encoding="utf-8")
        else:
            from rkrp._pictures import png

            png.write(temporary, lay_out(report, notes or {}))


def svg(report: Report, *, notes: dict[str, str] | None = None) -> str:
    """Return a report's timeline as an SVG document, with a tooltip on each bar. `notes` is as for `save`."""
    return document(lay_out(report, notes or {}))


def check_output(path: str | os.PathLike[str]) -> None:
    """Raise InvalidArgumentError if `save` could not write to `path`."""
    _format(path)
    check_writable(path)


def _format(path: str | os.PathLike[str]) -> str:
    """Return the path's suffix, or raise `InvalidArgumentError` if that format cannot be written."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".svg", ".png"):
        raise InvalidArgumentError(f"{path}: a timeline's suffix must be .svg or .png")
    if suffix == ".png" and not find_spec("matplotlib"):
        raise InvalidArgumentError(f"{path}: a .png needs pip install 'rkrp[plot]'; a .svg needs nothing")
    return suffix
