"""Building the messages that describe a task, or a block to keep, to a worker.

Each factor of a task is either named or carried. A named factor is a list of terms, each of which points to a
block that the worker can reach, in its cache or in shared memory, and may give a weight for each row. The
worker adds the terms up. A carried factor's entries are sent with the task itself.
"""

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
"""The most weights in one factor's terms.

They travel in the task's header, and this many take 1 MiB in double precision. A factor that needs more is
encoded by the master.
"""

Names = Mapping[Coded, Sequence[pb.Term]]
"""The terms of each named factor of a task. A factor that is missing here is carried."""


def blocks_of(
    factor: Coded, work: Work, is_there: Callable[[Coded], bool]
) -> list[tuple[Coded, Array | None]]:
    """Choose the blocks by which to name a factor, and return each with its rows' weights, or None for ones.

    A parity factor is named by its plain blocks, for the worker to add up, if the scheme lets workers see
    plain blocks and `is_there` holds for all but at most one of them. Otherwise the factor is its own only
    block.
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
    """Build the term for a block of this many rows. The caller sets its source, `block_id` or `place`."""
    if weights is None:
        return pb.Term(rows=rows)
    return pb.Term(rows=rows, weights=weights.tobytes().ljust(rows * weights.itemsize, b"\0"))


def factor_header(factor: Coded, terms: Sequence[pb.Term] = ()) -> pb.Factor:
    """Describe a factor's shape and layout, with its terms if it is named."""
    dtype = dtypes.to_proto(factor.dtype)
    return pb.Factor(
        rows=factor.rows,
        dtype=dtype,
        column_major=factor.column_major,
        terms=terms,
        nonzeros=nonzeros(factor),
    )


def block_header(worker_id: str, block_id: str, block: Coded) -> pb.Share:
    """Describe a block for a worker to keep. A cached block uses the same message as a share."""
    inner, depth = block.factor.inner, panel_depth([block])
    return pb.Share(id=block_id, worker_id=worker_id, u=factor_header(block), inner=inner, panel_depth=depth)


def task_header(worker_id: str, client: str, work: Work, names: Names) -> tuple[pb.Task, list[Coded]]:
    """Build a task's header, and return it with the factors that are not named and so must be carried."""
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
