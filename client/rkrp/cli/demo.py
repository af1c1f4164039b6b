"""`rkrp demo`."""

import click

from rkrp._posix import require_posix
from rkrp.cli.interrupts import interruptible
from rkrp.cli.records import Records, record_options


@click.command(short_help="Watch a product survive a killed and a frozen worker.")
@click.option(
    "--size", type=click.IntRange(min=3), default=2000, metavar="N", help="Multiply two N by N matrices."
)
@record_options
def demo(size: int, report: str | None, timeline: str | None) -> None:
    """Multiply two matrices on eight local workers, kill one and freeze another in mid-job, and compare the
    product with NumPy's.

    \b
    Example:
      rkrp demo --timeline race.svg
    """
    require_posix("rkrp demo")

    from rkrp.cli import story

    with interruptible():
        story.tell(size, Records(report, timeline))
