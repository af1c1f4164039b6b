"""A whole run: every experiment in turn, with its progress, its files and the summary."""

import importlib.util
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import get_context
from multiprocessing.pool import Pool
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from rkrp.stability.experiments import EXPERIMENTS, Experiment
from rkrp.stability.findings import summary
from rkrp.stability.measuring import Measurement, measure
from rkrp.stability.tables import write_table
from rkrp_codes.errors import InvalidArgumentError
from rkrp_runtime import machine

_MOST_PROCESSES = 16
"""The most processes that run trials. A judgement: a whole run takes only a few CPU-minutes."""


def run(trials: int, seed: int, output: Path) -> None:
    """Run every experiment, write its files to the folder `output`, and print the summary.

    Each experiment's files are written as soon as it ends, so that an interrupted run keeps them.
    """
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    with _writing_to(output):
        output.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=output).close()
    can_plot = importlib.util.find_spec("matplotlib") is not None
    if not can_plot:
        console.print("Writing CSV files only. For the plots, install matplotlib: pip install 'rkrp[plot]'")

    # Ctrl-C is left to this process, which then ends the others.
    processes = min(machine.cores(), _MOST_PROCESSES)
    with get_context("spawn").Pool(processes, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        results = _run_all(pool, trials, seed, output, console, can_plot=can_plot)
    print("\n".join(summary(results)))


def _run_all(
    pool: Pool, trials: int, seed: int, output: Path, console: Console, *, can_plot: bool
) -> dict[str, list[Measurement]]:
    results = {}
    for step, experiment in enumerate(EXPERIMENTS, start=1):
        heading = f"[{step}/{len(EXPERIMENTS)}] {experiment.name}"
        results[experiment.name] = measurements = _measure_all(
            pool, experiment, trials, seed, console, heading
        )
        paths = [output / f"{experiment.name}.csv"]
        with _writing_to(output):
            write_table(paths[0], experiment, measurements)
            if can_plot and len(experiment.points) > 1:
                from rkrp.stability.plots import write_plot

                paths.append(paths[0].with_suffix(".png"))
                write_plot(paths[1], experiment, measurements)
        console.print(f"Wrote {' and '.join(map(str, paths))}")
    return results


def _measure_all(
    pool: Pool, experiment: Experiment, trials: int, seed: int, console: Console, heading: str
) -> list[Measurement]:
    work = [
        (experiment, curve, point, trials, seed) for curve in experiment.curves for point in experiment.points
    ]
    pending = [pool.apply_async(measure, arguments) for arguments in work]
    if not console.is_interactive:
        console.print(heading)
        return [measurement.get() for measurement in pending]
    columns = (heading, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, refresh_per_second=4) as progress:
        return [measurement.get() for measurement in progress.track(pending)]


@contextmanager
def _writing_to(output: Path) -> Iterator[None]:
    """Turn an OSError inside the block into an `InvalidArgumentError` that names the output folder."""
    try:
        yield
    except OSError as error:
        raise InvalidArgumentError(f"cannot write to {output}: {error.strerror or error}") from error
