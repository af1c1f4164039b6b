"""The client's side of a Multiply call: sending a job, and receiving its progress, product and report.

An attempt first tries the master's local socket. There a small job travels in the messages themselves, and a
larger one in a region of shared memory that the master lends, with the operands first and the product after
them. If there is no socket or no region, or the socket fails, the same attempt goes on over gRPC. A job
always uses gRPC if an operand or the target is on disk, if its operands need checksums, or if its product is
kept on the cluster.
"""

import contextlib
import time
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any

from rkrp._calls import cancellation, commits
from rkrp._calls.channel import Channel
from rkrp._calls.checksums import Checksums
from rkrp._calls.download import Download
from rkrp._calls.local import ConnectionLostError, MasterConnection
from rkrp._calls.request import Request
from rkrp._operands.lazy import Lazy
from rkrp.report import Progress, Report
from rkrp_codes.errors import Error
from rkrp_codes.partition import Array
from rkrp_proto.framing import parse
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_proto.v1.matrix_pb2 import Matrix
from rkrp_proto.v1.notes_pb2 import Borrow
from rkrp_runtime.sharing.connections import INLINE_BYTES

_PROGRESS_SECONDS = 0.05
"""The least time between progress callbacks that only update the byte counts.

A judgement: a smooth display against time spent in the callback.
"""


class Exchange:
    """Sends one job and fills `target` with its product. Each call of `run` or `keep` is one attempt.

    Attributes:
        _fresh: Whether the target is a new array, which may be written to before there is a product.
        _may_change_operands: Whether filling the target might overwrite an operand. If so, an attempt that
            follows a partial download fails unless it sends the same entries.
        _sent_before_writing: The checksums of the first attempt that received any of the product.
        _progress: The latest progress from the master in this attempt.
        _received_at: When that progress arrived, on the monotonic clock.
        _reported_at: When the callback was last called, or 0 if it has yet to see the latest progress.
    """

    def __init__(
        self,
        channel: Channel,
        request: Request,
        target: Array | Lazy,
        on_progress: Callable[[Progress], None] | None,
        *,
        fresh: bool,
        may_change_operands: bool = False,
    ) -> None:
        self._channel, self._request, self._upload, self._target = channel, request, request.upload, target
        self._fresh, self._on_progress = fresh, on_progress
        self._may_change_operands = may_change_operands
        self._sent_before_writing: Checksums | None = None
        self._progress: Progress | None = None
        self._received_at = self._reported_at = 0.0

    def run(self, seconds: float) -> Report:
        """Make one attempt at the job, and return its report once the whole product is in the target."""
        until, channel, upload = time.monotonic() + seconds, self._channel, self._upload
        channel.require(*self._request.needs, seconds)
        upload.adapt_to_revision(lambda: channel.revision(seconds))
        if self._may_change_operands:
            return self._run_with_checksums(until)
        if not (upload.lazy or isinstance(self._target, Lazy)):
            with contextlib.suppress(ConnectionLostError), channel.local(until) as connection:
                if connection and (report := self._run_locally(connection, until)):
                    return report
        return self._run_by_grpc(until, Download(self._target))

    def keep(self, name: str, seconds: float, *, retry: bool) -> tuple[pb.StoredMatrix, Report, Any]:
        """Make one attempt at the job, and have the master store the product in place of sending it.

        Return the stored matrix, the report and the call. If `name` is empty, the matrix lasts as long as
        that call stays open.
        """
        self._channel.require(2, "keep", seconds)
        self._upload.adapt_to_revision(lambda: self._channel.revision(seconds))
        job = self._job(self._upload.headers, time.monotonic() + seconds)
        job.keep, job.name, job.await_commit, self._progress = True, name, bool(name), None
        stored, reports, download = pb.StoredMatrix(), list[Report](), Download(self._target)

        def is_last(wire: bytes) -> bool:
            stored.MergeFrom((part := pb.MultiplyResponse.FromString(wire)).stored)
            reports.extend(filter(None, [self._take(part, download)]))
            return bool(stored.id and reports)

        def prepare() -> tuple[pb.StoredMatrix, Any]:
            requests = self._upload.messages(pb.MultiplyRequest(job=job))
            try:
                return stored, self._channel.hold("Multiply", requests, seconds, is_last)
            except Error as error:
                error.report = reports[0] if reports else error.report
                raise self._upload.error or error from None

        _, call = commits.store(self._channel, name, prepare, seconds, retry=retry)
        return stored, reports[0], call

    def _run_with_checksums(self, until: float) -> Report:
        """Run the job over gRPC, and fail if an earlier attempt's download has changed the operands."""
        checksums, download = Checksums(self._sent_before_writing), Download(self._target)
        try:
            return self._run_by_grpc(until, download, checksums.add)
        finally:
            if download.received_bytes and not self._sent_before_writing:
                self._sent_before_writing = checksums

    def _run_by_grpc(
        self, until: float, download: Download, check: Callable[[bytes], None] = lambda _: None
    ) -> Report:
        """Run the job over gRPC. `check` sees the operands' bytes before they are sent, and may raise."""
        upload, headers = self._upload, self._upload.headers
        for header in headers if upload.inline and self._may_change_operands else ():
            check(header.data)
        first = pb.MultiplyRequest(job=self._job(headers, until))
        requests = first.SerializeToString() if upload.inline else upload.messages(first, check)
        return self._receive(
            self._channel.responses("Multiply", requests, first.job.deadline_seconds), download
        )

    def _run_locally(self, connection: MasterConnection, until: float) -> Report | None:
        """Run the job over the local socket, and return its report.

        Return None, with no job sent, if the master has no region to lend, or if the request is cancelled or
        runs out of time while the operands are copied.
        """
        upload, shared = self._upload, None
        if (size := upload.region_bytes + self._target.nbytes) <= INLINE_BYTES:
            job = self._job(upload.headers, until)
        else:
            region = connection.borrow(
                Borrow(size_bytes=size, hidden=not self._request.code.has_plain_tasks), until
            )
            headers = None if region is None else upload.share(region, lambda: cancellation.wanted(until))
            if region is None or headers is None:
                return None
            job, shared = self._job(headers, until), region[upload.region_bytes :]
            job.product_offset, upload.sent_bytes = upload.region_bytes, upload.total_bytes
        request = pb.MultiplyRequest(job=job).SerializeToString()
        download = Download(self._target, shared)
        # A caller's own array is left alone until there is a product.
        meanwhile = download.prefault if self._fresh and shared is not None else lambda: False
        responses = self._channel.local_responses(
            connection, request, until, meanwhile, on_loan=shared is not None
        )
        return self._receive(responses, download)

    def _job(self, headers: list[Matrix], until: float) -> pb.Job:
        """Build the Job message for one attempt, with the time that is left as its deadline."""
        job = self._request.job(headers)
        job.deadline_seconds = max(until - time.monotonic(), 1e-6)
        job.progress = job.progress_changes = self._on_progress is not None
        job.product_in_windows = not isinstance(self._target, Lazy)
        return job

    def _receive(self, responses: Generator[bytes, None, None], download: Download) -> Report:
        """Handle every response of a call, and return the report. Raise unless the whole product came."""
        self._progress, report = None, None
        with contextlib.closing(responses):
            while True:
                try:
                    wire = next(responses, None)
                except Error as error:
                    error.report = report
                    raise self._upload.error or error from None
                if wire is None:
                    break
                report = self._take(parse(wire, pb.MultiplyResponse), download) or report
        if not (report and download.complete):
            raise Error("the master ended the call before it had sent the whole product")
        return report

    def _take(self, part: pb.MultiplyResponse | memoryview, download: Download) -> Report | None:
        """Handle one response, or one chunk of the product. Return the report if the response is that."""
        if isinstance(part, memoryview):
            download.add(part)
        elif part.HasField("product"):
            download.begin(part.product)
        elif part.HasField("window"):
            download.open(part.window)
        elif part.HasField("progress"):
            earlier = self._progress.tasks if self._progress else ()
            self._progress = Progress.from_proto(part.progress, earlier)
            self._received_at, self._reported_at = time.monotonic(), 0.0
        elif part.HasField("report"):
            return Report.from_proto(part.report)
        self._report_progress(download)
        return None

    def _report_progress(self, download: Download) -> None:
        """Call the progress callback, if it is due, with the client's own byte counts filled in."""
        now = time.monotonic()
        if (
            self._on_progress
            and self._progress
            and (download.complete or now > self._reported_at + _PROGRESS_SECONDS)
        ):
            self._reported_at = now
            uploading = self._progress.phase in ("queue", "upload")
            progress = replace(
                self._progress,
                elapsed_seconds=self._progress.elapsed_seconds + now - self._received_at,
                uploaded_bytes=self._upload.sent_bytes if uploading else self._upload.total_bytes,
                upload_bytes=self._upload.total_bytes,
                downloaded_bytes=download.received_bytes,
                download_bytes=self._target.nbytes,
            )
            self._on_progress(progress)
