"""The `rkrp` command. NumPy, SciPy and gRPC are imported inside commands, so that `--help` is instant."""

import contextlib
import os
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from rkrp._descriptors import WriteError, whole_text
from rkrp.cli.demo import demo
from rkrp.cli.interrupts import Interrupted
from rkrp.cli.multiply import multiply
from rkrp.cli.named import delete, fetch, list_names, store
from rkrp.cli.servers import master, worker
from rkrp.cli.stability import stability
from rkrp.cli.status import status
from rkrp_codes.errors import Error, InvalidArgumentError
from rkrp_runtime.logs import printable

BAD_INPUT, FAILED_JOB = 2, 1
"""The command's exit statuses for failure."""
_SIGNALLED = 128
"""The exit status after a signal is this plus the signal's number, as a shell reports it."""
_SIGPIPE = 13
"""The number of SIGPIPE on every system that has it. Windows does not, so `signal` cannot supply it."""
_LONGEST_MESSAGE = 5000
"""The most characters of an error that are printed, since a peer may have written it.

The value is a judgement, not a measured optimum.
"""


class _Commands(click.Group):
    """The group of subcommands. It reports a failure in one line, and lists commands in the order added."""

    def main(self, *arguments: Any, **settings: Any) -> Any:
        with _whole_streams():
            return super().main(*arguments, **settings)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _clean_ending():  # --help and --version print from here
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _clean_ending():
            return super().invoke(ctx)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@contextlib.contextmanager
def _whole_streams() -> Iterator[None]:
    """Make every write to standard output or standard error either complete or raise at once."""
    # A stream is None after >&- or 2>&-. Remarks may be thrown away, but printing a result must fail.
    if sys.stdout is None:
        sys.stdout = os.fdopen(os.open(os.devnull, os.O_RDONLY), "w")
    if sys.stderr is None:
        sys.stderr = Path(os.devnull).open("w")  # noqa: SIM115
    with (
        contextlib.redirect_stdout(whole_text(sys.stdout, "standard output")),
        contextlib.redirect_stderr(whole_text(sys.stderr, "standard error")),
    ):
        yield


@contextlib.contextmanager
def _clean_ending() -> Iterator[None]:
    """Turn a failure into one line and an exit status."""
    try:
        yield
        return
    except Error as error:
        message = str(error)
        code = BAD_INPUT if isinstance(error, InvalidArgumentError) else FAILED_JOB
    except WriteError as error:
        message, code = f"{error.filename} cannot be written: {error.strerror}", BAD_INPUT
    except MemoryError:
        message, code = "out of memory", FAILED_JOB
    except KeyboardInterrupt as interrupt:
        number = interrupt.number if isinstance(interrupt, Interrupted) else signal.SIGINT
        message, code = ". ".join(["interrupted", *getattr(interrupt, "__notes__", ())]), _SIGNALLED + number
    except BrokenPipeError:
        message, code = "", _SIGNALLED + _SIGPIPE
    if message:
        with contextlib.suppress(OSError):
            click.echo(f"rkrp: {printable(message, _LONGEST_MESSAGE)}", err=True)
    raise click.exceptions.Exit(code)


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


for _command in (demo, multiply, store, list_names, fetch, delete, status, worker, master, stability):
    main.add_command(_command)
