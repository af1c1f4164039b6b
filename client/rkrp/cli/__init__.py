"""The `rkrp` command. NumPy, SciPy and gRPC are imported inside commands, so that `--help` is instant."""

from typing import Any

import click

from rkrp.cli.servers import master, worker
from rkrp.cli.stability import stability
from rkrp_codes.errors import Error, InvalidArgumentError

BAD_INPUT, FAILED_JOB, INTERRUPTED = 2, 1, 130


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except Error as error:
            message = str(error)
            status = BAD_INPUT if isinstance(error, InvalidArgumentError) else FAILED_JOB
        except MemoryError:
            message, status = "out of memory", FAILED_JOB
        except KeyboardInterrupt:
            message, status = "interrupted", INTERRUPTED
        click.echo(f"rkrp: {message}", err=True)
        raise click.exceptions.Exit(status)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="rkrp", message="rkrp %(version)s")
def main() -> None:
    """Multiply matrices on workers that are slow, frozen, dead or wrong.

    \b
    Examples:
      rkrp demo
      rkrp multiply a.npy b.npy -o c.npy

    The exit status is 0 for success, 1 for a job that failed, and 2 for bad input.
    """


for _command in (worker, master, stability):
    main.add_command(_command)
