"""What the engine asks of whatever carries tasks to workers."""

import math
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from rkrp_codes.encoding import Coded
from rkrp_codes.partition import Array, spans
from rkrp_codes.rounding import RUN_DEPTH
from rkrp_codes.sparse import SparseCoded
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.plan import Plan
from rkrp_master.engine.relays import Copy
from rkrp_master.engine.roster import Roster, Worker
from rkrp_proto import sparse

_PANEL_BYTES = 2 << 20
_PANEL_FLOPS = 2e9
"""An older worker stops a cancelled task only between panels, so thin factors must not deepen them."""


class TaskError(Exception):
    """A worker did not do what it was asked. `status` names the kind of failure as gRPC would."""

    def __init__(self, message: str, status: str = "UNKNOWN") -> None:
        super().__init__(message)
        self.status = status


@dataclass
class Work:
    """One task, U Vᵀ, and how far it has got. The transport counts the bytes.

    Attributes:
        v: The very same object as `u` if the two are equal, and then it need not be sent.
        room_bytes: The most that a task may need on its worker.
        share_id: If set, the worker has U already.
        spare: Whether it is insurance, which is needed only if another task falls behind.
        layers: How many products it is.
        again: Whether it stands in for another task, or insures one.
        due_bytes: What has to be sent with it, once that is known.
        copies: The blocks that it names, which travel by themselves.
        shared_bytes: How many of the bytes sent and received went through shared memory.
        on_needed: Set by a transport that wants to know when it stops being spare.
        excuse: Set by one that can tell whether a wrong result came of a damaged block, and mend that.
    """

    job_id: str
    plan: Plan
    u: Coded
    v: Coded
    buffers: Buffers
    room_bytes: float
    share_id: str = ""
    spare: bool = False
    layers: int = 1
    again: bool = False
    due_bytes: int | None = None
    copies: Sequence[Copy] = ()
    sent_bytes: int = 0
    received_bytes: int = 0
    shared_bytes: int = 0
    on_needed: Callable[[], None] | None = None
    excuse: Callable[[], Awaitable[bool]] | None = None

    def expect(self, size: int) -> None:
        """Note that this much more is to be sent."""
        self.due_bytes = self.sent_bytes + size

    def count_sent(self, size: int) -> None:
        """Note that some of it has been."""
        self.sent_bytes += size

    @property
    def sent_fraction(self) -> float:
        """How much of its operands the worker has."""
        if self.due_bytes is None:
            return 0.0
        due = self.due_bytes + sum(copy.size_bytes for copy in self.copies)
        there = self.sent_bytes + sum(copy.received_bytes for copy in self.copies)
        return min(there / due, 1.0) if due else 1.0

    def densify(self) -> None:
        """For a worker that knows only dense factors."""
        u, v = (side.densified() if isinstance(side, SparseCoded) else side for side in (self.u, self.v))
        self.u, self.v = u, u if self.u is self.v else v

    def hurry(self) -> None:
        """Note that the task is needed after all."""
        if self.spare and self.on_needed:
            self.on_needed()
        self.spare = False

    @property
    def inner(self) -> int:
        """The columns of each factor."""
        return self.u.factor.inner

    @property
    def shape(self) -> tuple[int, int]:
        """Of the result."""
        return self.u.rows, self.v.rows // self.layers

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of the result."""
        return np.result_type(self.u.dtype, self.v.dtype)

    @property
    def result_bytes(self) -> int:
        """Its size."""
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def to_send(self) -> list[Coded]:
        """The factors that have to reach the worker."""
        return [self.v] if self.share_id or self.u is self.v else [self.u, self.v]

    def panel_depth(self, carried: list[Coded]) -> int:
        """The columns of these factors to send at a time."""
        if not carried:
            return 0
        if self.u.sparse or self.v.sparse:
            return self.inner
        fitting = (self.room_bytes - self.plan.task_memory_bytes) / 2 / _column_bytes(carried)
        return panel_depth(carried, int(min(_PANEL_FLOPS / (2 * math.prod(self.shape)), fitting)))


def panel_depth(factors: list[Coded], most: int = 2**31) -> int:
    """Whole runs, and enough of them to be worth a message."""
    if factors[0].sparse:
        return factors[0].factor.inner
    runs = min(_PANEL_BYTES // _column_bytes(factors), most) // RUN_DEPTH
    return max(runs, 1) * RUN_DEPTH


def pieces(factors: list[Coded], depth: int, piece_bytes: int) -> Iterator[Array]:
    """Encode the factors a piece at a time: the first panel of each, then the second, and so on."""
    for panel in spans(factors[0].factor.inner, depth):
        for factor in factors:
            yield from panel_pieces(factor, panel, piece_bytes)


def panel_pieces(factor: Coded, panel: slice, piece_bytes: int) -> Iterator[Array]:
    """The bytes of one panel. A sparse factor has only one."""
    if not (isinstance(factor, SparseCoded) and factor.sparse):
        yield from factor.pieces(panel, piece_bytes)
        return
    for part in sparse.pieces(*factor.arrays()):
        data = np.ascontiguousarray(part).view(np.uint8)
        yield from (data[span] for span in spans(len(data), piece_bytes))


def nonzeros(factor: Coded) -> int | None:
    """None if it is dense."""
    return factor.nonzeros if isinstance(factor, SparseCoded) and factor.sparse else None


def size_bytes(*factors: Coded) -> int:
    """What they take on the wire."""
    return sum(
        f.dense_bytes if (count := nonzeros(f)) is None else sparse.size_bytes(f.rows, count, f.dtype)
        for f in factors
    )


def _column_bytes(factors: list[Coded]) -> int:
    return sum(factor.rows * factor.dtype.itemsize for factor in factors)


class Transport(Protocol):
    """Runs tasks on the workers of its roster."""

    @property
    def roster(self) -> Roster: ...

    async def compute(self, worker: Worker, work: Work) -> Array:
        """Return the result in memory that is the caller's alone, or raise `TaskError`.

        Cancelling must return at once, even if `worker` froze.
        """
