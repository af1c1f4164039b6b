"""Grouping a command's options under headings in its `--help`."""

from collections.abc import Callable
from typing import Any

import click

from rkrp.cli.options import F, together


class Sectioned(click.Command):
    """A command whose help lists the options of each `section` under that section's heading."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        headings = getattr(self.callback, "headings", {})
        sections: dict[str, list[tuple[str, str]]] = {}
        for option in self.get_params(ctx):
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx)):
                sections.setdefault(headings.get(option.name, "Options"), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records, col_max=24)


def section(heading: str, *options: Callable[[Any], Any]) -> Callable[[F], F]:
    """Combine several options into one decorator, which also records their heading for `Sectioned`."""

    def decorate(command: F) -> F:
        added = together(*options)(lambda: None).__click_params__
        vars(command).setdefault("headings", {}).update({option.name: heading for option in added})
        vars(command).setdefault("__click_params__", []).extend(added)
        return command

    return decorate
