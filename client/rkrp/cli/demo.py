"""`rkrp demo`."""

import click

from rkrp._posix import require_posix
from rkrp.cli.interrupts import interruptible
from rkrp.cli.records import Records, record_options
from rkrp_codes.errors import InvalidArgumentError


@click.command(short_help="Watch a product survive a killed and a frozen worker.")
@click.option(
    "--size", type=click.IntRange(min=3), default=2000, metavar="N", help="Multiply two N by N matrices."
)
@click.option("--dashboard", is_flag=True, help="Keep a pool under random faults, to watch in a browser.")
@record_options
def demo(size: int, dashboard: bool, report: str | None, timeline: str | None) -> None:
    """Multiply two matrices on eight local workers, kill one and freeze another in mid-job, and compare the
    product with NumPy's. With --dashboard, jobs and faults go on until Ctrl-C.

    \b
    Examples:
      rkrp demo --timeline race.svg
      rkrp demo --dashboard
    """
    require_posix("rkrp demo")

    if dashboard and (report or timeline):
        raise InvalidArgumentError("--report and --timeline record one job, and --dashboard runs many")

    from rkrp.cli import show, story

    with interruptible():
        if dashboard:
            show.run(size)
        else:
            story.tell(size, Records(report, timeline))
