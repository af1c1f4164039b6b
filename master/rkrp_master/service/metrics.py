"""Prometheus metrics. No label holds text from a client or a worker."""

import socket
import socketserver
import threading
from collections.abc import Callable
from functools import partial

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, MetricsHandler, ProcessCollector

from rkrp_master.engine.roster import Roster
from rkrp_master.service.status import WORKER_STATES, state_of
from rkrp_proto.v1 import report_pb2 as pb
from rkrp_runtime.admission import Admission

_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 150, 600)
"""The upper bounds of the histograms' buckets, in seconds."""
_HOPS = ("from_client", "to_workers", "between_workers", "from_workers", "to_client")
_STATUSES = (
    "OK",
    "ABORTED",
    "CANCELLED",
    "DATA_LOSS",
    "DEADLINE_EXCEEDED",
    "FAILED_PRECONDITION",
    "INTERNAL",
    "INVALID_ARGUMENT",
    "NOT_FOUND",
    "OUT_OF_RANGE",
    "RESOURCE_EXHAUSTED",
    "UNAVAILABLE",
)
_FATES = ("won", "cancelled", "failed", "rejected")
_SCRAPE_SECONDS = 10.0
"""How long a scraper may leave its connection idle before it is dropped."""


class Metrics:
    """One master's metrics, in a registry of their own."""

    def __init__(
        self,
        roster: Roster,
        admission: Admission,
        stored_bytes: Callable[[], float],
        shared_bytes: Callable[[], float],
    ) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        counter = partial(Counter, namespace="rkrp", registry=registry)
        gauge = partial(Gauge, namespace="rkrp", registry=registry)
        histogram = partial(Histogram, namespace="rkrp", registry=registry, buckets=_BUCKETS)
        self._jobs = counter("jobs", "Jobs that ended, by gRPC status.", ["status"])
        self._latency = histogram("job_seconds", "From the header to the report, for jobs that succeeded.")
        self._queued = histogram("queue_seconds", "Time that jobs waited for a turn.")
        self._tasks = counter("tasks", "Tasks that ended, by fate.", ["fate"])
        self._refills = counter("refills", "Tasks added during a race.")
        self._stragglers = counter("stragglers", "Tasks that were late, or that a fixed code did without.")
        self._recovered = counter("recovered_blocks", "Blocks decoded from parity.")
        self._rejected = counter("rejected_results", "Results that failed the check.")
        self._bytes = counter("bytes", "Bytes of matrices moved for jobs, by hop.", ["hop"])
        # A series that first appears at 1 shows no increase, so an alert would miss its first event.
        for family, labels in ((self._jobs, _STATUSES), (self._tasks, _FATES), (self._bytes, _HOPS)):
            for label in labels:
                family.labels(label)

        gauge("jobs_running", "Jobs that have their turn.").set_function(lambda: admission.running)
        gauge("jobs_queued", "Jobs that wait for one.").set_function(lambda: admission.queued)
        gauge("reserved_bytes", "Of the memory budget.").set_function(lambda: admission.used_bytes)
        gauge("shared_bytes", "Of the memory budget, in shared memory.").set_function(shared_bytes)
        gauge("stored_bytes", "Of the budget for stored matrices.").set_function(stored_bytes)
        workers = gauge("workers", "Workers, by state.", ["state"])
        for state in WORKER_STATES:
            workers.labels(state).set_function(partial(_count, roster, state))

    def count(self, status: str, report: pb.Report, seconds: float) -> None:
        """Add a job that has ended, and its tasks, to the metrics."""
        self._jobs.labels(status).inc()
        self._queued.observe(report.queue_seconds)
        if status == "OK":
            self._latency.observe(seconds)
        self._recovered.inc(report.recovered_blocks)
        for hop in _HOPS:
            self._bytes.labels(hop).inc(getattr(report, f"bytes_{hop}"))
        for task in report.tasks:
            self._tasks.labels(pb.Fate.Name(task.fate).removeprefix("FATE_").lower()).inc()
            self._refills.inc(task.refill)
            self._rejected.inc(task.fate == pb.FATE_REJECTED)
            self._stragglers.inc(task.late or (task.fate == pb.FATE_CANCELLED and not report.plan.tiled))


class Exporter(socketserver.ThreadingTCPServer):
    """Serves metrics over HTTP. prometheus-client's own server never drops an idle connection."""

    allow_reuse_address = daemon_threads = True

    def __init__(self, host: str, port: int, metrics: Metrics) -> None:
        class Handler(MetricsHandler):
            registry = metrics.registry
            timeout = _SCRAPE_SECONDS

        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), Handler)
        threading.Thread(target=self.serve_forever, name="metrics", daemon=True).start()

    def handle_error(self, request: object, client_address: object) -> None:
        """Ignore a failed request, since a scraper that hangs up is not worth a traceback in the log."""


def _count(roster: Roster, state: str) -> int:
    return sum(state_of(worker) == state for worker in list(roster.workers.values()))
