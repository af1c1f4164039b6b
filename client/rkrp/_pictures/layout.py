"""A race as shapes: a row for each worker, a bar for each task, and a line where decoding began."""

import math
from collections.abc import Iterator, Sequence

from rkrp._pictures.shapes import INK, Box, Label, Picture, Shape, Stroke
from rkrp._presentation import words
from rkrp.report import Report, TaskReport
from rkrp_runtime.logs import printable

# The picture brings its own background, so it reads the same on a light page and a dark one.
_PAPER, _FAINT, _RULE, _SHADE = "#ffffff", "#59636e", "#d1d9e0", "#f3f5f7"
_PLAIN, _PARITY = ("#1f6fc5", "#dcebfa"), ("#b86200", "#fdebd0")
"""The colours of plain and parity tasks: a strong one for a task that won, a pale one for any other.

Colour-blind readers can tell blue from orange too.
"""
_FATE_COLOURS = {"failed": "#cf222e", "rejected": "#8250df", "cancelled": _FAINT}

_WIDTH, _MARGIN, _PLOT_TOP = 880, 24, 104
"""In pixels: the picture's width, its margin, and the room for titles above the plot. Matters of taste."""
_EM_PER_CHARACTER = 0.6
"""A character's width over the font size. It is a generous average, since the viewer picks the font."""
_LONGEST_NAME = 28
"""The most characters of a worker's name that are shown. A judgement: longer names narrow the plot."""


def lay_out(report: Report, notes: dict[str, str]) -> Picture:
    """Lay out a report as a picture. `notes` gives text for the end of some workers' rows, by worker name."""
    layout = _Layout(report, notes)
    return Picture(_WIDTH, layout.height, layout.title, layout.shapes)


class _Layout:
    """Works out the shapes of one report's timeline. All lengths are in pixels.

    Attributes:
        shapes: The result, from back to front.
        height: The picture's height, which grows with the number of lanes.
        _lanes: Each worker's tasks, in lanes. A lane is one line of bars that do not overlap.
        _notes: The text at the end of each worker's row.
        _noted: The workers whose text the caller gave, which is drawn in bold.
        _pitch: The distance from one lane to the next.
        _left: The plot's left edge. `_right` and `_bottom` are its other edges.
        _start: The job's time at the left edge, in seconds. `_end` is the time at the right edge.
    """

    def __init__(self, report: Report, notes: dict[str, str]) -> None:
        self._report, self._noted = report, set(notes)
        workers = words.by_worker(report.tasks)
        self._lanes = {name: _lanes(tasks) for name, tasks in workers.items()}
        self._notes = {name: _clip(notes.get(name) or _outcome(workers[name]), 36) for name in workers}
        lanes = sum(map(len, self._lanes.values()))
        self._pitch = min(max(560 // max(lanes, 1), 13), 28)
        self._font = min(12, self._pitch - 3)
        longest_name = max((_width(_clip(name), self._font) for name in workers), default=0)
        longest_note = max((_width(note, self._font) for note in self._notes.values()), default=0)
        self._left, self._right = _MARGIN + longest_name + 8, _WIDTH - _MARGIN - longest_note - 14
        self._bottom = _PLOT_TOP + max(lanes, 1) * self._pitch + 8

        # A long queue, upload or download is cut short, or it would squeeze the race to nothing.
        self._race_start = report.queue_seconds + report.upload_seconds
        margin_seconds = report.race_seconds / 2 or math.inf
        self._start = max(self._race_start - margin_seconds, 0)
        self._end = max(
            min(report.total_seconds, report.decode_started_seconds + margin_seconds), self._start + 1e-6
        )

        self.height = self._bottom + 68
        racers = words.count(len(workers), "worker")
        self.title = f"The race of {racers}: {report.plan}" if report.plan else "A job with no race"
        self.shapes: list[Shape] = [
            Box(0.5, 0.5, _WIDTH - 1, self.height - 1, _PAPER, _RULE, radius=8),
            Label(_MARGIN, 28, self.title, size=16, bold=True),
            Label(_MARGIN, 51, self._subtitle(), _FAINT, size=13),
            *self._phases(),
            *self._axis(),
            *self._rows(),
            *self._legend(),
        ]

    def _x(self, seconds: float) -> float:
        """Return the horizontal position of a time in the job, clamped to the plot."""
        fraction = (seconds - self._start) / (self._end - self._start)
        return self._left + min(max(fraction, 0), 1) * (self._right - self._left)

    def _subtitle(self) -> str:
        report, time = self._report, words.duration(self._report.total_seconds)
        if not report.download_seconds:
            return f"Failed after {time}. Tasks: {words.fates(report.tasks) or 'none sent'}."
        if not report.plan:
            return f"Done in {time}. No worker was needed."
        needed = words.count(report.plan.results_needed, "tile" if report.plan.tiled else "block")
        blocks = f"{report.recovered_blocks} of {needed}"
        return f"Done in {time}, with {blocks} decoded from parity. Tasks: {words.fates(report.tasks)}."

    def _phases(self) -> Iterator[Shape]:
        """Yield a shaded band for each phase but the race, and each phase's label where it fits."""
        report, start = self._report, 0.0
        for name in ("queue", "upload", "race", "download"):
            seconds = getattr(report, f"{name}_seconds")
            left, right = self._x(start), self._x(start + seconds)
            start += seconds
            if name != "race" and right - left >= 1:
                yield Box(left, _PLOT_TOP - 24, right - left, self._bottom - _PLOT_TOP + 24, _SHADE)
            for text in (f"{name} {words.duration(seconds)}", name):
                if _width(text, 11) < right - left:
                    yield Label((left + right) / 2, _PLOT_TOP - 12, text, _FAINT, 11, "middle")
                    break

    def _axis(self) -> Iterator[Shape]:
        """Yield the time axis, with grid lines at steps of 1, 2 or 5 times a power of ten."""
        rough = (self._end - self._start) / 9
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
        scale, unit = (1000, "ms") if self._end < 1 else (1, "s")
        for number in range(math.ceil(self._start / step), math.floor(self._end / step) + 1):
            x = self._x(number * step)
            yield Stroke([(x, _PLOT_TOP), (x, self._bottom + 4)], _RULE, 0.6)
            yield Label(x, self._bottom + 15, f"{number * step * scale:.9g} {unit}", _FAINT, 11, "middle")
        yield Stroke([(self._left, self._bottom), (self._right, self._bottom)], _RULE)

    def _rows(self) -> Iterator[Shape]:
        """Yield each worker's name, note and bars, then the line where the race ended, then the badges."""
        y, height = _PLOT_TOP + 4 + self._pitch / 2, self._pitch * 0.72
        marks: list[Shape] = []
        for name, lanes in self._lanes.items():
            fates = {task.fate for lane in lanes for task in lane}
            colour = next((_FATE_COLOURS[fate] for fate in ("rejected", "failed") if fate in fates), _FAINT)
            yield Label(self._left - 8, y, _clip(name), size=self._font, anchor="end")
            yield Label(self._right + 14, y, self._notes[name], colour, self._font, bold=name in self._noted)
            for lane in lanes:
                for task in lane:
                    left = self._x(task.started_seconds)
                    width = max(self._x(task.ended_seconds) - left, 1.5)
                    yield from self._bar(task, left, y, width, height)
                    marks += _mark(task.fate, left + width, y, min(height / 2, 8))
                    yield from _mark("refill", left, y, min(height / 2, 6)) if task.refill else []
                y += self._pitch
        x = self._x(self._report.decode_started_seconds)
        caption = "decoding begins" if self._report.download_seconds else "gave up"
        yield Stroke([(x, _PLOT_TOP - 26), (x, self._bottom)], INK, 1.5)
        middle = min(max(x, _MARGIN + 50), _WIDTH - _MARGIN - 50)
        yield Label(middle, _PLOT_TOP - 34, caption, size=11, anchor="middle", bold=True)
        yield from marks

    def _bar(self, task: TaskReport, left: float, y: float, width: float, height: float) -> Iterator[Shape]:
        """Yield a task's bar, centred vertically on `y`, and its label if one fits."""
        kind, plan = "raw" if task.raw else "parity", self._report.plan
        name = f"{'refill' if task.refill else kind} {task.index}"
        full_name = name + (f", slice {task.group}" if plan and plan.slices > 1 else "")
        tooltip = (
            f"{full_name}: {task.fate} after {words.duration(task.ended_seconds - task.started_seconds)}"
        )
        tooltip = printable(f"{tooltip} ({task.error})" if task.error else tooltip, 600)
        strong, pale = _PLAIN if task.raw else _PARITY
        won = task.fate == "won"
        # A paper-coloured edge parts the bars of tasks that ran back to back.
        fill, stroke = (strong, _PAPER if width > 3 else "none") if won else (pale, strong)
        yield Box(left, y - height / 2, width, height, fill, stroke, min(3, width / 4), tooltip)
        size = min(11, height - 2)
        fitting = [text for text in (full_name, name) if size >= 9 and _width(text, size) + 18 < width]
        if fitting:
            yield Label(left + 9, y, fitting[0], _PAPER if won else INK, size)

    def _legend(self) -> Iterator[Shape]:
        tasks = self._report.tasks
        present = {task.fate for task in tasks} | {"refill" for task in tasks if task.refill}
        x, y = float(_MARGIN), self._bottom + 46
        for text, fill, stroke in (
            ("raw task", _PLAIN[0], "none"),
            ("parity task", _PARITY[0], "none"),
            ("pale: did not win", _SHADE, _FAINT),
        ):
            yield Box(x, y - 6, 22, 12, fill, stroke, radius=3)
            yield Label(x + 28, y, text, _FAINT)
            x += 42 + _width(text, 12)
        for kind in ("cancelled", "failed", "rejected", "refill"):
            if kind in present:
                yield from _mark(kind, x + 8, y, 7)
                yield Label(x + 21, y, kind, _FAINT)
                x += 35 + _width(kind, 12)


def _mark(kind: str, x: float, y: float, radius: float) -> list[Shape]:
    """Return the badge for a fate or for "refill", centred on (x, y). Won and running tasks have none.

    The badges differ in shape as well as in colour.
    """
    if kind == "refill":
        corners = [(x, y - radius), (x + radius, y), (x, y + radius), (x, y - radius)]
        return [Stroke(corners, _PAPER, fill=INK)]
    if kind not in _FATE_COLOURS:
        return []
    arm = radius * 0.42
    strokes = {
        "cancelled": [[(x - arm * 1.2, y), (x + arm * 1.2, y)]],
        "failed": [[(x - arm, y - arm), (x + arm, y + arm)], [(x - arm, y + arm), (x + arm, y - arm)]],
        "rejected": [[(x, y - arm * 1.4), (x, y + arm * 0.3)], [(x, y + arm * 0.8), (x, y + arm * 1.4)]],
    }[kind]
    disc = Box(x - radius, y - radius, 2 * radius, 2 * radius, _FATE_COLOURS[kind], _PAPER, radius)
    return [disc, *(Stroke(points, _PAPER, radius / 4) for points in strokes)]


def _lanes(tasks: Sequence[TaskReport]) -> list[list[TaskReport]]:
    """Arrange a worker's tasks in as few lanes as keep them from overlapping in time."""
    lanes: list[list[TaskReport]] = []
    for task in sorted(tasks, key=lambda task: task.started_seconds):
        if free := next((lane for lane in lanes if lane[-1].ended_seconds <= task.started_seconds), None):
            free.append(task)
        else:
            lanes.append([task])
    return lanes


def _outcome(tasks: Sequence[TaskReport]) -> str:
    """Return the default note for a worker's row: how many tasks it won, or the fate of its only task."""
    won = sum(task.fate == "won" for task in tasks)
    return f"won {won} of {len(tasks)}" if len(tasks) > 1 else tasks[0].fate


def _clip(text: str, limit: int = _LONGEST_NAME) -> str:
    """Shorten text to `limit` characters, and make it printable, since XML cannot hold control characters.

    The middle is cut out, because names tend to differ at the end.
    """
    text = printable(text, len(text))
    return text if len(text) <= limit else f"{text[: limit // 2 - 1]}…{text[-(limit // 2) :]}"


def _width(text: str, size: float) -> float:
    """Estimate the width of text in pixels, at a font size."""
    return len(text) * size * _EM_PER_CHARACTER
