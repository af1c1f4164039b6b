"""`python -m bench`."""

import os
import re
import signal
import sys
from importlib import import_module
from pathlib import Path

import click

from bench import isolation, page, release
from bench.host import HostError
from bench.settings import Settings
from bench.simulation import stragglers
from bench.systems import SYSTEMS

_SECTIONS = ("calm", "defaults", "faults", "turns", "hosts", "stored", "operands", "spool", "scale")
_TRACE_NAME = "lambda_256x30_seconds.csv"


def _listed(text: str | None, pattern: str, option: str) -> tuple[str, ...] | None:
    words = tuple(dict.fromkeys(text.split(","))) if text is not None else None
    for word in words or ():
        if not re.fullmatch(pattern, word):
            raise click.BadParameter(f"{word!r} is not one of its values; see --help", param_hint=option)
    return words


def _trace(given: Path | None) -> Path | None:
    folder = os.environ.get("RKRP_TEST_DATA")
    if not given and folder and (Path(folder) / _TRACE_NAME).is_file():
        return Path(folder) / _TRACE_NAME
    if given:
        try:
            stragglers.from_trace(given)  # now, rather than after the timed sections
        except ValueError as error:
            raise click.BadParameter(str(error), param_hint="--trace") from None
    return given


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(_SECTIONS))
@click.option("--rounds", type=click.IntRange(min=1), help="For every system and size; in scale, jobs.")
@click.option("--systems", help=f"Some of {','.join(SYSTEMS)}. Implies --print.")
@click.option("--sizes", help="Sides of square products, and tall: 64,4096,tall. Implies --print.")
@click.option("--cap", type=click.FloatRange(min=0, min_open=True), help="Seconds to wait under a fault.")
@click.option(
    "--trace",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A CSV of seconds per task, a row for each round and a column for each worker. "
    f"The default is {_TRACE_NAME} in RKRP_TEST_DATA, if it is there.",
)
@click.option("--quick", is_flag=True, help="Tiny sizes, as a smoke test. Implies --print.")
@click.option("--print", "print_only", is_flag=True, help="Leave the docs as they are.")
def main(
    sections: tuple[str, ...],
    rounds: int | None,
    systems: str | None,
    sizes: str | None,
    cap: float | None,
    trace: Path | None,
    quick: bool,
    print_only: bool,
) -> None:
    """Run some sections, or all. Print their figures and verdicts, and rewrite docs/performance.md."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # or stopped clusters would not be cleared up
    writing = not (print_only or quick or systems or sizes)
    names = _listed(systems, "|".join(SYSTEMS), "--systems") or tuple(SYSTEMS)
    obstacles = {"release": release.obstacle()}
    if not isolation.prefix():
        obstacles["ray"] = obstacles["rkrp-ray"] = (
            "this machine allows no network namespace with only loopback"
        )
    settings = Settings(
        systems=tuple(name for name in names if not obstacles.get(name)),
        sizes=_listed(sizes, r"tall|[1-9][0-9]+", "--sizes"),
        rounds=rounds,
        cap_seconds=cap,
        trace=_trace(trace),
        quick=quick,
        figures=page.FIGURES if writing else None,
    )
    for section in sections or _SECTIONS:
        try:
            found: page.Section = import_module(f"bench.sections.{section}").run(settings)
        except HostError as error:
            raise click.ClickException(str(error)) from None
        absent = [name for name in names if obstacles.get(name) and section in ("calm", "faults", "turns")]
        notes = [f"Left out: {SYSTEMS[name].title}, since {obstacles[name]}." for name in absent]
        click.echo(page.paragraphs(f"## {section}", str(found), *notes) + "\n")
        if writing:
            text = page.paragraphs(found.text, *notes, found.machine and f"<sub>{found.machine}</sub>")
            rewritten = page.with_section(page.PAGE.read_text(encoding="utf-8"), section, text)
            page.PAGE.write_text(rewritten, encoding="utf-8")


if __name__ == "__main__":
    main(prog_name="python -m bench")
