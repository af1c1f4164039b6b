"""`rkrp multiply`."""

import dataclasses
from typing import Any

import click
from click.core import ParameterSource

from rkrp._posix import require_posix
from rkrp.cli.interrupts import interruptible
from rkrp.cli.options import ADDRESS, DEFAULT_MASTER, SECONDS, SECURITY, TOLERANCE, client_security, setting
from rkrp.cli.reading import Operand, reading_options
from rkrp.cli.records import Records, record_options
from rkrp.cli.sections import Sectioned, section
from rkrp_codes.code import COEFFICIENTS, SCHEMES, Code
from rkrp_codes.errors import InvalidArgumentError


@click.command(cls=Sectioned, short_help="Multiply the matrices in two files.")
@click.argument("a")
@click.argument("b")
@click.option("-o", "--output", metavar="FILE", help="A .npy, .csv, .parquet, .h5 and so on; - prints CSV.")
@click.option("--transpose-a", is_flag=True, help="Use the transpose of A.")
@click.option("--transpose-b", is_flag=True, help="Use the transpose of B.")
@click.option("--stored-a", is_flag=True, help="A is the name of a matrix on the master.")
@click.option("--stored-b", is_flag=True, help="So is B.")
@click.option("--by-position", is_flag=True, help="Do not align the labels of two tables.")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress and no summary.")
@click.option("--plan", is_flag=True, help="Print how the job would be cut up, and do not run it.")
@record_options
@section(
    "Job",
    setting("--master", type=ADDRESS, help="With none, a local cluster runs the job."),
    click.option("--workers", type=int, metavar="N", help="The size of that local cluster.  [default: 4]"),
    click.option("--deadline", type=SECONDS, help="For the whole job.  [default: 600]"),
    click.option(
        "--tolerance",
        type=TOLERANCE,
        help="The error allowed in an entry, over the norms of its row of A and column of B, or inf.  "
        "[default: 1e-12, or 1e-4 in single precision]",
    ),
    click.option("--no-retry", is_flag=True, help="Fail at once if the master is lost."),
)
@section(
    "Code (with none of m, n and parity, the planner cuts small tiles)",
    click.option(
        "--scheme",
        type=click.Choice(SCHEMES),
        metavar="NAME",
        help="systematic (the default), nonsystematic, orthopoly, polynomial or replicated.",
    ),
    click.option("-m", "--m", type=int, metavar="N", help="Blocks that A's rows are cut into."),
    click.option("-n", "--n", type=int, metavar="N", help="Blocks that B's columns are cut into."),
    click.option("--parity", type=int, metavar="N", help="Tasks beyond the m*n that are needed."),
    click.option("--seed", type=int, metavar="N", help="Picks the coefficients.  [default: 0]"),
    click.option(
        "--coefficients",
        type=click.Choice(COEFFICIENTS),
        metavar="KIND",
        help="tuned (the default), or gaussian as in the paper.",
    ),
    click.option("--refill/--no-refill", default=True, help="Replace failed and late tasks."),
)
@reading_options
@section("Security", client_security)
def multiply(**values: Any) -> None:
    """Multiply the matrices in the files A and B.

    They may be NumPy, Matrix Market, MATLAB, HDF5, Zarr, safetensors, Parquet, Feather, spreadsheets or text.
    FILE:NAME picks one array of several, and - is standard input. With no -o, the product is printed as CSV,
    unless it is too large for a terminal.

    \b
    Examples:
      rkrp multiply a.npy b.npy -o c.npy
      rkrp multiply x.csv x.csv --transpose-a --columns 2-31
      rkrp multiply data.mat:A data.mat:B -o c.mat --master node1:50051
      rkrp multiply --stored-a weights x.npy --master node1:50051
    """
    code = Code(**{field.name: values[field.name] for field in dataclasses.fields(Code)})
    security = {name: values[name] for name in SECURITY if values[name] is not None}
    if values["stored_a"] or values["stored_b"]:
        if values["workers"] is not None:
            raise InvalidArgumentError("--workers starts a new cluster, which has no stored matrix")
        values["master"] = values["master"] or DEFAULT_MASTER
    master = _master(values["master"], values["workers"], security)

    from rkrp.cli import job
    from rkrp.client import Options

    with interruptible():
        a, b = Operand.take("a", values), Operand.take("b", values)
        options = Options(
            code=code,
            deadline=values["deadline"],
            tolerance=values["tolerance"],
            retry=not values["no_retry"],
        )
        quiet, by_position = values["quiet"], values["by_position"]
        if values["plan"]:
            job.plan(a, b, master, security, options, quiet, by_position)
        else:
            records = Records(values["report"], values["timeline"])
            job.run(a, b, values["output"], records, master, security, options, quiet, by_position)


def _master(address: str | None, workers: int | None, security: dict[str, Any]) -> str | int:
    """Return the master's address, or how many local workers to start. --workers overrides RKRP_MASTER."""
    from rkrp.cluster import DEFAULT_WORKERS

    if address and workers is None:
        return address
    if click.get_current_context().get_parameter_source("master") is ParameterSource.COMMANDLINE:
        raise InvalidArgumentError("--workers starts a local cluster, so it cannot go with --master")
    if security:
        flag = next(iter(security)).replace("_", "-")
        raise InvalidArgumentError(f"--{flag} is for a master that is already running: name it with --master")
    require_posix("a local cluster")
    return DEFAULT_WORKERS if workers is None else workers
