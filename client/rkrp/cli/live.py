"""The live view of a running job: bars for the upload, the race, each worker and the download."""

import sys
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Self

from rich.console import Console, ConsoleOptions, RenderResult
from rich.live import Live
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from rkrp._presentation import words
from rkrp.cli import terminal
from rkrp.report import Progress, TaskReport

_STYLES = {"won": "green", "cancelled": "yellow", "failed": "red", "rejected": "magenta"}
_WIDEST = 100
"""The most columns that the view takes, however wide the terminal. A matter of taste."""
_OTHER_LINES = 7
"""The lines of the screen that workers' rows may not take: the title, three bars and three to spare."""

_Row = tuple[Text, float, str, Text]
"""One row of the view: a label, how full the bar is (0 to 1), the bar's style, and a remark."""


class LiveView:
    """A context manager that draws a job's progress on standard error, if that is a terminal.

    Args:
        quiet: Draw nothing, even on a terminal.
        keep: Leave the last frame on the screen.

    Attributes:
        doing: The title to show until the job first reports progress.
        marks: A word to show beside some workers, by name.
        shown: Whether anything is drawn.
        _progress: The latest progress, or None before the first.
        _heard: When `_progress` arrived, by `time.monotonic`, so that the clock runs on between updates.
        _ended: Whether the view has closed. The last frame has no title.
    """

    def __init__(self, doing: str, *, quiet: bool = False, keep: bool = False) -> None:
        self.doing = doing
        self.marks: Mapping[str, str] = {}
        self._progress: Progress | None = None
        self._heard = 0.0
        self._ended = False
        self._spinner = Spinner("dots", style="cyan")
        screen = terminal.console(sys.stderr)
        self.shown = not quiet and screen.is_terminal and not screen.is_dumb_terminal
        self._live = Live(
            self, console=screen, transient=not keep, refresh_per_second=12, redirect_stdout=False
        )

    def update(self, progress: Progress) -> None:
        """Record the job's latest progress. Another thread draws it, so the job is never held up."""
        self._progress, self._heard = progress, time.monotonic()

    def __enter__(self) -> Self:
        if self.shown:
            self._live.start(refresh=True)
        return self

    def __exit__(self, *_exception: object) -> None:
        self._ended = True
        self._live.stop()

    def __rich_console__(self, screen: Console, options: ConsoleOptions) -> RenderResult:
        progress = self._progress
        title = Text(self.doing)
        if progress:
            elapsed = progress.elapsed_seconds + time.monotonic() - self._heard
            waiting = "waiting for a turn" if progress.phase == "queue" else "multiplying"
            title = Text.assemble((str(progress.plan or waiting), "bold"), (f"  {elapsed:.1f} s", "dim"))
        if not self._ended:
            spinner = Text("*") if options.ascii_only else self._spinner.render(time.monotonic())
            assert isinstance(spinner, Text)
            yield Text.assemble(spinner, " ", title, no_wrap=True, overflow="ellipsis")
        if progress:
            yield frame(progress, self.marks, options.max_width, screen.height, options.ascii_only)


def frame(progress: Progress, marks: Mapping[str, str], width: int, height: int, ascii_only: bool) -> Table:
    """Build the table of bars for one moment of a job, fitted to a screen of this width and height."""
    rows = [
        _transfer("upload", progress.uploaded_bytes, progress.upload_bytes),
        _race(progress),
        *_workers(progress, marks, max(height - _OTHER_LINES, 1)),
        _transfer("download", progress.downloaded_bytes, progress.download_bytes),
    ]
    width = min(width, _WIDEST)
    label_width = min(max(12, *(row[0].cell_len for row in rows)), width // 3)
    remark_width = min(38, width * 9 // 20)
    bar_width = max(width - label_width - remark_width - 2, 1)
    full, empty = "#." if ascii_only else "━─"
    table = Table.grid()
    for column_width in (label_width, bar_width + 2, remark_width):
        table.add_column(width=column_width, no_wrap=True, overflow="crop" if ascii_only else "ellipsis")
    for label, fraction, style, remark in rows:
        filled = round(min(max(fraction, 0), 1) * bar_width)
        bar = Text.assemble(" ", (full * filled, style), (empty * (bar_width - filled), "dim"))
        table.add_row(label, bar, remark)
    return table


def _phase(name: str, done: int, total: int, remark: str) -> _Row:
    fraction = done / total if total else 0
    return Text(name, "bold" if done else "dim"), fraction, "green" if fraction >= 1 else "cyan", Text(remark)


def _transfer(name: str, done: int, total: int) -> _Row:
    part = f"{words.size(done)} of " if 0 < done < total else ""
    return _phase(name, done, total, part + words.size(total))


def _race(progress: Progress) -> _Row:
    """Build the row that counts the useful results in hand against those that are needed."""
    if not (plan := progress.plan):
        return _phase("race", 0, 0, "")
    # One group's surplus results are no use to another group. `plan.slices` is the number of groups.
    won = Counter(task.group for task in progress.tasks if task.fate == "won")
    useful = sum(min(count, plan.results_needed // plan.slices) for count in won.values())
    return _phase("race", useful, plan.results_needed, f"{useful} of {plan.results_needed} results")


def _workers(progress: Progress, marks: Mapping[str, str], most_rows: int) -> Iterator[_Row]:
    """Yield a row for each worker. If they do not all fit, the least interesting share one last row.

    A bar shows how much of the worker's task has been sent. In a tiled job it shows the worker's results
    instead, against the most that any worker has.
    """
    workers = words.by_worker(tasks := progress.tasks)
    won = Counter(task.worker for task in tasks if task.fate == "won")
    most = max(won.values(), default=1) if progress.plan and progress.plan.tiled else None
    shown = set(workers)
    if len(workers) > most_rows:
        worst_first = sorted(workers, key=lambda name: -max(map(_interest, workers[name])))
        shown = set(worst_first[: most_rows - 1])
    for name, own in workers.items():
        if name in shown:
            label, fraction, style, remark = _worker(name, own, marks.get(name))
            yield label, won[name] / most if most else fraction, style, remark
    if hidden := len(workers) - len(shown):
        done = [task.fate != "running" for task in tasks if task.worker not in shown]
        yield Text(f"  {hidden} more", "dim"), sum(done) / len(done), "dim", Text("")


def _interest(task: TaskReport) -> int:
    """Rank a task by how much it deserves a row: 2 if it is in trouble, 1 if it is running, or else 0."""
    return 2 if task.late or task.fate in ("failed", "rejected") else int(task.fate == "running")


def _worker(name: str, tasks: Sequence[TaskReport], mark: str | None) -> _Row:
    """Build a worker's row from its running task, or else its latest, with the fates of its other tasks."""
    task = max(tasks, key=lambda task: (task.fate == "running", task.started_seconds))
    state, style = task.fate, _STYLES.get(task.fate, "blue" if task.raw else "cyan")
    word: str = state
    if state == "running" and task.late:
        word, style = "late", "yellow"
    remark = Text.assemble((f"{task.kind:<6} ", "dim"), (word, style))
    if mark:
        remark.append(f" ({mark})", "bold")
    if earlier := [other for other in tasks if other is not task]:
        remark.append(f" after {words.fates(earlier)}", "dim")
    return Text(f"  {name}"), 1 if state == "won" else task.sent_fraction, style, remark
