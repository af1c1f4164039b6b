"""Running a worker."""

import contextlib
import socket

from rkrp_runtime import addresses
from rkrp_runtime.serving import Endpoint, Server
from rkrp_worker.limits import Limits
from rkrp_worker.service import WorkerService


async def serve(endpoint: Endpoint, limits: Limits, name: str | None = None) -> None:
    """Serve until SIGTERM. The name defaults to the host's name and the port."""
    service = WorkerService(name or "", limits, endpoint.security)
    server = Server(endpoint, "rkrp.v1.WorkerService", service.methods())
    service.name = name or f"{socket.gethostname()}:{addresses.split(server.address)[1]}"
    await server.set_health(can_work=True)
    with (
        service.listener.opened(endpoint.socket_folder)
        if endpoint.shared_memory
        else contextlib.nullcontext()
    ):
        await server.run(service.drain)
