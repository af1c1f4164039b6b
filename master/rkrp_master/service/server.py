"""Running a master."""

import asyncio
import contextlib
from collections.abc import Sequence

from rkrp_master.pool.membership import Pool
from rkrp_master.service.limits import Limits
from rkrp_master.service.methods import MasterService
from rkrp_master.service.metrics import Exporter
from rkrp_runtime import addresses
from rkrp_runtime.logs import log
from rkrp_runtime.serving import Endpoint, ListenError, Server


async def serve(
    endpoint: Endpoint, workers: Sequence[str], limits: Limits, metrics: str | None = None
) -> None:
    """Serve until SIGTERM. `metrics` is a HOST:PORT for Prometheus to scrape."""
    pool = Pool(workers, endpoint.security, shared_memory=endpoint.shared_memory)
    service = MasterService(pool, limits)
    server = Server(endpoint, "rkrp.v1.MasterService", service.methods())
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

    async with pool.running():
        door = service.door.opened() if endpoint.shared_memory else contextlib.nullcontext()
        with door, pool.roster.watch(lambda _worker: changed.set()):
            reporter = asyncio.create_task(report_health())
            await server.run(service.drain)
            reporter.cancel()
