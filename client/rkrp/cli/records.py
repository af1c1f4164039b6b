"""`--report` and `--timeline`: what a job leaves beside its product, whether or not it succeeds."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import click

from rkrp._descriptors import STANDARD_ERROR, STANDARD_OUTPUT, WriteError
from rkrp.cli.options import F, together
from rkrp_codes.errors import Error, InvalidArgumentError

if TYPE_CHECKING:
    from rkrp.report import Report

_PRINTED = (STANDARD_OUTPUT, STANDARD_ERROR)


def record_options(command: F) -> F:
    """Add `--report` and `--timeline` to a command. Their values are the two fields of `Records`."""
    return together(
        click.option(
            "--report",
            metavar="FILE.json",
            callback=lambda _context, _option, path: STANDARD_OUTPUT if path == "-" else path,
            help="Write the job's report, also if it fails.",
        ),
        click.option("--timeline", metavar="FILE.svg", help="Draw the race, as .svg or .png."),
    )(command)


@dataclass(frozen=True)
class Records:
    """The paths to which a job's report and timeline are written. Each is None if it is not wanted."""

    report: str | None
    timeline: str | None

    def off_standard_output(self) -> Records:
        """Return records that leave standard output to the product.

        A report that would be printed there goes to standard error instead. Raises if a record would still
        land on standard output, or in the file that it is redirected to.
        """
        from rkrp.files.atomic import is_standard_output, is_stream

        moved = self.report and is_stream(self.report) and is_standard_output(self.report)
        records = replace(self, report=STANDARD_ERROR) if moved else self
        for flag, path in (("--report", records.report), ("--timeline", records.timeline)):
            if path and is_standard_output(path):
                raise InvalidArgumentError(
                    f"{path}: {flag} would overwrite the product; give it a file of its own"
                )
        return records

    def check(self, other_files: Mapping[str, str]) -> None:
        """Raise if a record cannot be written, or would overwrite the other record or one of `other_files`.

        `other_files` maps a role for messages, such as "the product", to a path.
        """
        from rkrp import timeline
        from rkrp.files.atomic import check_writable, is_stream

        if self.report is not None and self.report not in _PRINTED:
            check_writable(self.report)
        if self.timeline is not None:
            timeline.check_output(self.timeline)
        taken = {os.path.realpath(path): role for role, path in other_files.items()}
        for flag, path in (("--report", self.report), ("--timeline", self.timeline)):
            if (
                path
                and not is_stream(path)
                and (role := taken.setdefault(os.path.realpath(path), flag)) != flag
            ):
                raise InvalidArgumentError(
                    f"{path}: {flag} would overwrite {role}; give it a file of its own"
                )

    def write(
        self, report: Report | None, error: Error | None = None, notes: dict[str, str] | None = None
    ) -> None:
        """Write the report and the timeline, where they are wanted. `notes` annotate the timeline's workers.

        A job that failed before it had a report still gets a report file, with only the error, so that an
        earlier job's file is not taken for this one's.
        """
        from rkrp import timeline
        from rkrp.files import atomic_path

        if self.report:
            content: dict[str, Any] = report.to_dict() if report else {}
            content["error"] = {"status": error.status, "message": str(error)} if error else None
            text = json.dumps(content, indent=2)
            if self.report in _PRINTED:
                click.echo(text, err=self.report == STANDARD_ERROR)
            else:
                with atomic_path(self.report) as temporary:
                    temporary.write_text(text + "\n")
        if self.timeline and report:
            timeline.save(self.timeline, report, notes=notes)

    @contextmanager
    def of_failure(self) -> Iterator[None]:
        """Write the records if the `with` block raises an rkrp error, and then let that error propagate."""
        from rkrp.cli import terminal

        try:
            yield
        except Error as error:
            try:
                self.write(error.report, error)
            except (Error, WriteError) as lesser:
                terminal.note(f"rkrp: {lesser}")
            raise
