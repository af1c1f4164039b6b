"""`rkrp stability`."""

import os
from pathlib import Path

import click

from rkrp.cli.interrupts import interruptible


@click.command(short_help="Rerun the RKRP paper's experiments on numerical stability.")
@click.option(
    "--trials",
    type=click.IntRange(min=1),
    default=100,
    show_default=True,
    help="Trials for each point of a curve. The published condition-number curves get more.",
)
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    help="Picks the operands, the coefficients and the stragglers.",
)
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="stability",
    show_default=True,
    metavar="DIR",
    help="Where to write the CSV files and plots.",
)
def stability(trials: int, seed: int, output: Path) -> None:
    """Rerun the RKRP paper's four experiments with rkrp's own encoder and decoder.

    Writes a CSV file for each, and a plot that lays the curves over the published points. It needs no
    cluster and takes several minutes.

    \b
    Example, for a quick look:
      rkrp stability --trials 10 -o figures
    """
    # BLAS threads only slow down matrices this small, and the count is read when NumPy loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from rkrp.stability.study import run

    with interruptible():
        run(trials, seed, output)
