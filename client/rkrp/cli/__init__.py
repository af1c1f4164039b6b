"""The `rkrp` command. NumPy, SciPy and gRPC are imported inside commands, so that `--help` is instant."""

import contextlib
import os
import signal
import sys
from pathlib import Path
from typing import Any

import click

from rkrp.cli.demo import demo
from rkrp.cli.interrupts import Interrupted
from rkrp.cli.multiply import multiply
from rkrp.cli.servers import master, worker
from rkrp.cli.stability import stability
from rkrp.cli.status import status
from rkrp_codes.errors import Error, InvalidArgumentError
from rkrp_proto.logs import printable

BAD_INPUT, FAILED_JOB = 2, 1
_SIGNALLED = 128
"""Plus the number of the signal, as a shell reports it."""
_LONGEST_MESSAGE = 5000


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        for name in ("stdout", "stderr"):
            if getattr(sys, name) is None:  # as after 2>&-
                setattr(sys, name, Path(os.devnull).open("w"))  # noqa: SIM115
        try:
            return super().invoke(ctx)
        except Error as error:
            message = str(error)
            code = BAD_INPUT if isinstance(error, InvalidArgumentError) else FAILED_JOB
        except MemoryError:
            message, code = "out of memory", FAILED_JOB
        except KeyboardInterrupt as interrupt:
            number = interrupt.number if isinstance(interrupt, Interrupted) else signal.SIGINT
            message, code = "interrupted", _SIGNALLED + number
        except BrokenPipeError:
            message, code = "", _SIGNALLED + signal.SIGPIPE
        if message:
            with contextlib.suppress(OSError):
                click.echo(f"rkrp: {printable(message, _LONGEST_MESSAGE)}", err=True)
        _drop_unwritable_output()
        raise click.exceptions.Exit(code)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


def _drop_unwritable_output() -> None:
    """Python would try to flush it again at exit, complain, and change the exit status."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="rkrp", message="rkrp %(version)s")
def main() -> None:
    """Multiply matrices on workers that are slow, frozen, dead or wrong.

    \b
    Examples:
      rkrp demo
      rkrp multiply a.npy b.npy -o c.npy

    The exit status is 0 for success, 1 for a job that failed, 2 for bad input and 130 after Ctrl-C.
    """


for _command in (demo, multiply, status, worker, master, stability):
    main.add_command(_command)
