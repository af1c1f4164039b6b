"""`rkrp status`."""

import dataclasses
import json
from typing import Any

import click

from rkrp.cli.interrupts import interruptible
from rkrp.cli.options import ADDRESS, DEFAULT_MASTER, SECONDS, client_security, setting
from rkrp.cli.sections import Sectioned, section


@click.command(cls=Sectioned)
@setting("--master", type=ADDRESS, default=DEFAULT_MASTER, help="The master to ask.")
@click.option("--wait-for", type=click.IntRange(min=0), metavar="N", help="Wait until N workers are live.")
@click.option("--timeout", type=SECONDS, default=60.0, help="The longest that --wait-for waits.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
@section("Security", client_security)
def status(master: str, wait_for: int | None, timeout: float, as_json: bool, **security: Any) -> None:
    """Show a master's workers, jobs and stored matrices.

    \b
    Examples:
      rkrp status --master node1:50051
      rkrp status --wait-for 8 --timeout 30 --json
    """
    from rkrp.cli.status_tables import print_status
    from rkrp.client import Client

    with interruptible(), Client(master, **security) as client:
        found = client.status() if wait_for is None else client.wait_for_workers(wait_for, deadline=timeout)
    if as_json:
        click.echo(json.dumps({"live_workers": found.live_workers, **dataclasses.asdict(found)}, indent=2))
    else:
        print_status(master, found)
