"""A task as its worker is told of it: each factor is either named, as a sum of blocks, or carried."""

from collections.abc import Callable, Mapping, Sequence

from rkrp_codes.encoding import Coded
from rkrp_codes.partition import Array
from rkrp_master.engine.formats import nonzeros, panel_depth, pieces, size_bytes
from rkrp_master.engine.offload import offload
from rkrp_master.engine.work import Traffic, Work
from rkrp_proto import dtypes
from rkrp_proto.framing import CHUNK_BYTES
from rkrp_proto.v1 import worker_pb2 as pb

_MOST_WEIGHTS = 1 << 17
"""For one factor. They travel in the task's header."""

Names = Mapping[Coded, Sequence[pb.Term]]


def blocks_of(
    factor: Coded, work: Work, is_there: Callable[[Coded], bool]
) -> list[tuple[Coded, Array | None]]:
    """The blocks that a factor is best named by, with their weights.

    Parity is left for the worker to mix if it may see plain blocks, and lacks at most one of them.
    """
    if (
        not (factor.plain or factor.sparse)
        and work.plan.requested.has_plain_tasks
        and factor.rows * factor.mixed <= _MOST_WEIGHTS
    ):
        terms: list[tuple[Coded, Array | None]] = list(factor.terms())
        if terms and sum(not is_there(block) for block, _ in terms) <= 1:
            return terms
    return [(factor, None)]


def term(rows: int, weights: Array | None) -> pb.Term:
    """For a block of this many rows. Its source is left to set."""
    if weights is None:
        return pb.Term(rows=rows)
    return pb.Term(rows=rows, weights=weights.tobytes().ljust(rows * weights.itemsize, b"\0"))


def factor_header(factor: Coded, terms: Sequence[pb.Term] = ()) -> pb.Factor:
    """Its shape and layout."""
    dtype = dtypes.to_proto(factor.dtype)
    return pb.Factor(
        rows=factor.rows,
        dtype=dtype,
        column_major=factor.column_major,
        terms=terms,
        nonzeros=nonzeros(factor),
    )


def block_header(worker_id: str, block_id: str, block: Coded) -> pb.Share:
    """For a block to keep."""
    inner, depth = block.factor.inner, panel_depth([block])
    return pb.Share(id=block_id, worker_id=worker_id, u=factor_header(block), inner=inner, panel_depth=depth)


def task_header(worker_id: str, client: str, work: Work, names: Names) -> tuple[pb.Task, list[Coded]]:
    """The header, and the factors that are left to carry."""
    carried = [factor for factor in work.to_send if factor not in names]
    header = pb.Task(
        job_id=work.job_id,
        client=client,
        worker_id=worker_id,
        u=None if work.share_id else factor_header(work.u, names.get(work.u, ())),
        v=None if work.v is work.u else factor_header(work.v, names.get(work.v, ())),
        inner=work.inner,
        panel_depth=work.panel_depth(carried),
        share_id=work.share_id,
        layers=work.layers,
    )
    return header, carried


async def fill_in(header: pb.Task, carried: list[Coded], traffic: Traffic) -> None:
    """Put the carried factors, which must be small, in the header itself."""
    if carried:
        entries = sum(factor.rows * factor.mixed for factor in carried) * header.inner
        encoded = pieces(carried, header.panel_depth, CHUNK_BYTES)
        header.data = await offload(entries, b"".join, (piece.data for piece in encoded))
        traffic.count_sent(size_bytes(*carried))
