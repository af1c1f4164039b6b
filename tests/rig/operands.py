"""The left operand, stored or not. The master checks results on a stored one from the other side."""

import contextlib
from dataclasses import dataclass, replace
from functools import partial


@dataclass(frozen=True)
class LeftOperand:
    stored: bool

    def code(self, code):
        """A stored matrix needs n = 1, so its m × n code becomes mn × 1, which has as many tasks."""
        return replace(code, m=code.m * code.n, n=1) if self.stored and code and code.m and code.n else code

    @contextlib.contextmanager
    def __call__(self, client, a, code=None):
        """Give `client.multiply` with `a` and the code filled in."""
        if self.stored:
            with client.store(a, code=self.code(code)) as stored:
                yield partial(client.multiply, stored)
        else:
            yield partial(client.multiply, a, code=code)
