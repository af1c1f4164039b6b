"""`rkrp worker` and `rkrp master`."""

from __future__ import annotations

import os
import signal
from collections.abc import Callable, Coroutine, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from rkrp._posix import require_posix
from rkrp.cli.options import ADDRESS, ADDRESS_LIST, DEFAULT_MASTER, FILE, SECONDS, SIZE, F, setting, together
from rkrp_codes.errors import Error, InvalidArgumentError
from rkrp_runtime import addresses, defaults

if TYPE_CHECKING:
    from rkrp_runtime.serving import Endpoint

_COUNT = click.IntRange(min=1)
_LEVELS = click.Choice(["debug", "info", "warning", "error"], case_sensitive=False)


def _listen_option(default: str) -> Callable[[F], F]:
    """Build the `--listen` option.

    RKRP_LISTEN_HOST changes only the default's host, so one environment can serve both kinds of server.
    """

    def on_host(context: click.Context, option: click.Parameter, address: str) -> Any:
        host = os.environ.get("RKRP_LISTEN_HOST")
        if host and context.get_parameter_source("listen") is ParameterSource.DEFAULT:
            address = addresses.join(host.strip("[]"), addresses.split(default)[1])
        return ADDRESS.convert(address, option, context)

    text = "Where to listen. RKRP_LISTEN_HOST replaces the default's host."
    return setting("--listen", type=ADDRESS, default=default, callback=on_host, help=text)


def _gibibytes(size: int) -> str:
    return f"{size >> 30}GiB"


def _server_options(command: F) -> F:
    """Add the options that the master and the worker share."""
    return together(
        setting(
            "--drain-seconds",
            type=SECONDS,
            default=defaults.DRAIN_SECONDS,
            help="Time for running work after SIGTERM.",
        ),
        setting("--token-file", type=FILE, help="Holds the shared token. Or set RKRP_TOKEN."),
        setting("--tls-cert", type=FILE, help="Serve TLS with this certificate (PEM)."),
        setting("--tls-key", type=FILE, help="The certificate's key."),
        setting("--tls-ca", type=FILE, help="Call workers over TLS, and trust this authority (PEM)."),
        setting("--tls-client-ca", type=FILE, help="Demand of callers a certificate from this authority."),
        setting(
            "--shared-memory/--no-shared-memory",
            default=True,
            help="Pass matrices through shared memory to this user's processes on this host.",
        ),
        setting(
            "--socket-dir",
            type=click.Path(exists=True, file_okay=False, path_type=Path),
            help="A folder that a master's and its workers' containers all mount, to share memory.",
        ),
        setting("--log-level", type=_LEVELS, default="info", help="The least that is logged."),
        setting("--log-json", is_flag=True, help="Log one JSON object a line."),
        click.option("--owned", is_flag=True, hidden=True),
    )(command)


@click.command()
@_listen_option("127.0.0.1:50052")
@setting("--name", show_default="host name and port", help="What reports call this worker.")
@setting("--threads", type=_COUNT, show_default="its share of cores", help="Threads that multiply.")
@setting(
    "--shared-cores/--no-shared-cores",
    show_default="if workers outnumber cores",
    help="Let parity yield to other workers on the same cores.",
)
@setting("--memory", type=SIZE, show_default="3/4 of its share", help="For tasks and blocks.")
@setting("--max-tasks", type=_COUNT, default=defaults.WORKER_MAX_TASKS, help="Tasks at once.")
@setting(
    "--max-queue", type=click.IntRange(min=0), default=defaults.WORKER_MAX_QUEUE, help="Tasks that may wait."
)
@setting(
    "--stall-seconds",
    type=SECONDS,
    default=defaults.WORKER_STALL_SECONDS,
    help="How long a master may stall a task.",
)
@_server_options
def worker(name: str | None, **settings: Any) -> None:
    """Multiply blocks for a master.

    \b
    Example:
      RKRP_TOKEN=... rkrp worker --listen 0.0.0.0:50052
    """
    from rkrp_runtime import machine

    if click.get_current_context().get_parameter_source("shared_cores") is ParameterSource.DEFAULT:
        settings["shared_cores"] = None
    settings["most_threads"] = machine.threads(machine.cores())  # before BLAS's variables are overwritten
    endpoint, limits = _prepare(settings)

    from rkrp_worker.limits import Limits
    from rkrp_worker.server import serve

    _run(serve(endpoint, Limits(**limits), name))


@click.command()
@_listen_option(DEFAULT_MASTER)
@setting("--workers", type=ADDRESS_LIST, required=True, help="A name stands for all its addresses.")
@setting("--memory", type=SIZE, show_default="half of its memory", help="For jobs. A larger job spools.")
@setting(
    "--spool", type=click.Path(path_type=Path), show_default="the temporary directory", help="For spooling."
)
@setting("--data", type=click.Path(path_type=Path), metavar="DIR", help="Where named matrices outlive it.")
@setting("--max-spool-bytes", type=SIZE, show_default="the disk", help="The most to spool at once.")
@setting(
    "--max-job-bytes",
    type=SIZE,
    default=_gibibytes(defaults.MASTER_MAX_JOB_BYTES),
    help="Operands and product together.",
)
@setting("--max-tasks", type=_COUNT, default=defaults.MASTER_MAX_TASKS, help="Tasks in one job.")
@setting("--max-jobs", type=_COUNT, default=defaults.MASTER_MAX_JOBS, help="Jobs at once.")
@setting(
    "--max-queue", type=click.IntRange(min=0), default=defaults.MASTER_MAX_QUEUE, help="Jobs that may wait."
)
@setting(
    "--max-stored-bytes",
    type=SIZE,
    default=_gibibytes(defaults.MASTER_MAX_STORED_BYTES),
    help="Stored matrices together.",
)
@setting(
    "--stall-seconds",
    type=SECONDS,
    default=defaults.MASTER_STALL_SECONDS,
    help="How long a client may stall a job.",
)
@setting("--metrics", type=ADDRESS, help="Serve Prometheus metrics here.")
@setting("--dashboard", type=ADDRESS, help="Serve a read-only web page of the pool here.")
@_server_options
def master(workers: list[str], metrics: str | None, dashboard: str | None, **settings: Any) -> None:
    """Take jobs from clients and race them on workers.

    \b
    Example:
      rkrp master --workers node1:50052,node2:50052,node3:50052
    """
    if (spool := settings["spool"]) and not spool.is_dir():
        raise InvalidArgumentError(f"the spool {spool} is not a directory")
    urls: list[str] = []
    endpoint, limits = _prepare(settings, urls)

    from rkrp_master.service.limits import Limits
    from rkrp_master.service.server import serve

    _run(serve(endpoint, workers, Limits(**limits), metrics, dashboard, urls.append))


def _prepare(settings: dict[str, Any], urls: Sequence[str] = ()) -> tuple[Endpoint, dict[str, Any]]:
    """Set the process up, before NumPy is loaded. Return the endpoint, and the settings that are limits.

    A server that another process started with `--owned`, as `LocalCluster` does, ends when that process does.
    Once it is listening, it prints its address for that process, with whatever `urls` holds by then.
    """
    require_posix(f"rkrp {click.get_current_context().command.name}")
    # Exit at once on SIGTERM until the server takes over. There is nothing to drain yet, and with no handler
    # a container's first process would ignore the signal.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))

    from rkrp import _processes
    from rkrp_runtime import logs, machine

    if owned := settings.pop("owned"):
        _processes.end_with_owner()
    machine.limit_blas_threads(1)  # both servers call BLAS from threads of their own
    machine.tune_allocator(settings["memory"] or machine.memory_bytes() / 2)  # a master's default
    logs.configure(settings.pop("log_level"), as_json=settings.pop("log_json"))

    from rkrp._calls import credentials
    from rkrp_runtime.serving import Endpoint

    files = {name: settings.pop(f"tls_{name}", None) for name in ("cert", "key", "ca", "client_ca")}
    endpoint = Endpoint(
        settings.pop("listen"),
        credentials.gather(None, settings.pop("token_file"), **files),
        settings.pop("drain_seconds"),
        on_listening=lambda address: click.echo(" ".join([address, *urls])) if owned else None,
        shared_memory=settings.pop("shared_memory"),
        socket_folder=settings.pop("socket_dir"),
    )
    memory = settings.pop("memory")
    return endpoint, settings | ({"memory_bytes": memory} if memory else {})


def _run(server: Coroutine[Any, Any, None]) -> None:
    import asyncio

    from rkrp_runtime.serving import ListenError

    try:
        asyncio.run(server)
    except ListenError as error:
        raise Error(str(error)) from None
