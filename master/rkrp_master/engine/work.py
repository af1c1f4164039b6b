"""What a transport is given to run one task.

`Work` describes the task and never changes. The two things that do change while it runs each have one
writer: the transport counts its `Traffic`, and the driver raises its `Priority`.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rkrp_codes.encoding import Coded
from rkrp_master.engine import formats
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.plan import Plan
from rkrp_master.engine.relays import Copy

_PANEL_FLOPS = 2e9
"""The most work in one panel, which is about 70 ms at the default speed.

A worker of release 0.1.0 stops a cancelled task only between panels.
"""


@dataclass(frozen=True)
class Work:
    """The description of one task: the product U Vᵀ.

    Attributes:
        v: The second factor. It is the same object as `u` if the two are equal, and then only one is sent.
        buffers: Where the result is to be allocated.
        room_bytes: The most memory that a task may need on its worker.
        share_id: If set, the worker already holds U, as the share with this id.
        layers: How many of a batch's products are stacked in the task.
        redundant: Whether it replaces or backs up another task, and so must not wait on that one's worker.
    """

    job_id: str
    plan: Plan
    u: Coded
    v: Coded
    buffers: Buffers
    room_bytes: float
    share_id: str = ""
    layers: int = 1
    redundant: bool = False

    @property
    def inner(self) -> int:
        """The inner dimension, which is the number of columns in each factor."""
        return self.u.factor.inner

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the result. The layers of a stack lie one below another."""
        return self.u.rows, self.v.rows // self.layers

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the result's entries."""
        return np.result_type(self.u.dtype, self.v.dtype)

    @property
    def result_bytes(self) -> int:
        """The size of the result."""
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def to_send(self) -> list[Coded]:
        """The factors that have to reach the worker."""
        return [self.v] if self.share_id or self.u is self.v else [self.u, self.v]

    def as_dense(self) -> "Work":
        """Return the same task, with both factors in the dense format."""
        u = formats.as_dense(self.u)
        return replace(self, u=u, v=u if self.u is self.v else formats.as_dense(self.v))

    def panel_depth(self, carried: list[Coded]) -> int:
        """Choose how many columns to send at once, so that two panels fit the worker.

        Args:
            carried: The factors that travel in the task's own call. If there are none, the depth is zero.
        """
        if not carried:
            return 0
        if self.u.sparse or self.v.sparse:
            return self.inner
        fitting = (self.room_bytes - self.plan.task_memory_bytes) / 2 / formats.column_bytes(carried)
        return formats.panel_depth(carried, int(min(_PANEL_FLOPS / (2 * math.prod(self.shape)), fitting)))


@dataclass
class Traffic:
    """The bytes that one task has moved so far. The transport writes it, and progress reports read it.

    Attributes:
        due_bytes: What `sent_bytes` will be once the task's own call has sent everything. None until known.
        copies: The blocks that the task names, which travel in calls of their own.
        shared_bytes: How many of the bytes sent and received went through shared memory.
    """

    due_bytes: int | None = None
    copies: Sequence[Copy] = ()
    sent_bytes: int = 0
    received_bytes: int = 0
    shared_bytes: int = 0

    def expect(self, size: int) -> None:
        """Note that this many more bytes are to be sent."""
        self.due_bytes = self.sent_bytes + size

    def count_sent(self, size: int) -> None:
        """Note that this many more bytes have been sent."""
        self.sent_bytes += size

    @property
    def sent_fraction(self) -> float:
        """The part of the task's factors that its worker has, from 0 to 1."""
        if self.due_bytes is None:
            return 0.0
        due = self.due_bytes + sum(copy.size_bytes for copy in self.copies)
        there = self.sent_bytes + sum(copy.received_bytes for copy in self.copies)
        return min(there / due, 1.0) if due else 1.0


class Priority:
    """Says whether a task is speculative, which means that it is needed only if another falls behind.

    A speculative task may be promoted to a needed one, and never the other way.
    """

    def __init__(self, *, speculative: bool) -> None:
        self.speculative = speculative
        self._watchers: list[Callable[[], object]] = []

    def promote(self) -> None:
        """Mark the task as needed, and tell whoever is watching."""
        if self.speculative:
            self.speculative = False
            for on_promotion in self._watchers:
                on_promotion()

    @contextlib.contextmanager
    def watch(self, on_promotion: Callable[[], object]) -> Iterator[None]:
        """Call `on_promotion` if the task is promoted while the block runs."""
        self._watchers.append(on_promotion)
        try:
            yield
        finally:
            self._watchers.remove(on_promotion)
