"""Running a master."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence

from rkrp_master.pool.membership import Pool
from rkrp_master.service.dashboard.history import History
from rkrp_master.service.limits import Limits
from rkrp_master.service.methods import MasterService
from rkrp_master.service.metrics import Exporter
from rkrp_runtime import addresses
from rkrp_runtime.logs import log
from rkrp_runtime.serving import Endpoint, ListenError, Server


async def serve(
    endpoint: Endpoint,
    workers: Sequence[str],
    limits: Limits,
    metrics: str | None = None,
    dashboard: str | None = None,
    on_dashboard: Callable[[str], None] = lambda _url: None,
) -> None:
    """Run a master until SIGTERM.

    Args:
        workers: The HOST:PORT at which to find workers. A name stands for all of its addresses.
        metrics: The HOST:PORT at which to serve Prometheus, if any.
        dashboard: The HOST:PORT at which to serve browsers, if any.
        on_dashboard: Called with the dashboard's URL once that is being served.
    """
    pool = Pool(
        workers,
        endpoint.security,
        shared_memory=endpoint.shared_memory,
        socket_folder=endpoint.socket_folder,
        memory_bytes=limits.memory_bytes,
    )
    history = History(pool.roster) if dashboard else None
    service = MasterService(pool, limits, history)
    server = Server(endpoint, "rkrp.v1.MasterService", service.methods(), limits.memory_bytes)
    if metrics:
        host, port = addresses.split(metrics)
        try:
            exporter = Exporter(host, port, service.metrics)
        except OSError as error:
            raise ListenError(f"cannot serve metrics on {metrics}: {error.strerror}") from None
        log("serving metrics", address=addresses.join(host, exporter.server_address[1]))

    changed = asyncio.Event()

    async def report_health() -> None:
        while True:
            changed.clear()
            await server.set_health(can_work=bool(pool.roster.available()))
            await changed.wait()

    async with contextlib.AsyncExitStack() as running:
        if dashboard and history:
            from rkrp_master.service.dashboard.server import serving  # aiohttp is slow to load

            running.enter_context(pool.roster.watch(history.workers.note))
            page = serving(dashboard, endpoint.security, service.views())
            on_dashboard(await running.enter_async_context(page))
        await running.enter_async_context(pool.running())
        listener = service.listener.opened() if endpoint.shared_memory else contextlib.nullcontext()
        with listener, pool.roster.watch(lambda _worker: changed.set()):
            reporter = asyncio.create_task(report_health())
            await server.run(service.drain)
            reporter.cancel()
