"""One attempt at a job: the client's side of a Multiply call."""

import time
from collections.abc import Callable
from dataclasses import replace

from rkrp._calls.channel import Channel
from rkrp._calls.download import Download
from rkrp._calls.upload import Upload
from rkrp.report import Progress, Report
from rkrp_codes.errors import Error
from rkrp_codes.partition import Array
from rkrp_proto.framing import parse
from rkrp_proto.v1 import master_pb2 as pb

_PROGRESS_SECONDS = 0.05


class Exchange:
    """Sends a job and fills `target` with its product. It can be run again."""

    def __init__(
        self,
        channel: Channel,
        job: pb.Job,
        upload: Upload,
        target: Array,
        on_progress: Callable[[Progress], None] | None,
    ) -> None:
        self._channel, self._job, self._upload, self._target = channel, job, upload, target
        self._on_progress = on_progress
        self._progress: Progress | None = None
        self._heard = self._told = 0.0

    def run(self, seconds: float) -> Report:
        """Return the report once the whole product is in place."""
        self._job.deadline_seconds = seconds
        first = pb.MultiplyRequest(job=self._job)
        requests = first.SerializeToString() if self._upload.inline else self._upload.messages(first)
        download, report = Download(self._target), None
        call = self._channel.stream("Multiply", requests, seconds)
        try:
            while True:
                try:
                    with self._channel.translating():
                        wire = next(call, None)
                except Error as error:
                    error.report = report
                    raise self._upload.error or error from None
                if wire is None:
                    break
                report = self._take(parse(wire, pb.MultiplyResponse), download) or report
        finally:
            call.cancel()
        if not (report and download.complete):
            raise Error("the master ended the call before it had sent the whole product")
        return report

    def _take(self, part: pb.MultiplyResponse | memoryview, download: Download) -> Report | None:
        if isinstance(part, memoryview):
            download.add(part)
        elif part.HasField("product"):
            download.begin(part.product)
        elif part.HasField("progress"):
            self._progress, self._heard, self._told = (
                Progress.from_proto(part.progress),
                time.monotonic(),
                0.0,
            )
        elif part.HasField("report"):
            return Report.from_proto(part.report)
        self._tell(download)
        return None

    def _tell(self, download: Download) -> None:
        now = time.monotonic()
        if (
            self._on_progress
            and self._progress
            and (download.complete or now > self._told + _PROGRESS_SECONDS)
        ):
            self._told = now
            uploading = self._progress.phase in ("queue", "upload")
            progress = replace(
                self._progress,
                elapsed_seconds=self._progress.elapsed_seconds + now - self._heard,
                uploaded_bytes=self._upload.sent_bytes if uploading else self._upload.total_bytes,
                upload_bytes=self._upload.total_bytes,
                downloaded_bytes=download.received_bytes,
                download_bytes=self._target.nbytes,
            )
            self._on_progress(progress)
