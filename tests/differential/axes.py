"""Dataclasses whose fields are drawn from a seed.

Each field has a random stream of its own, named after it. So a new axis leaves what a seed draws on all the
others as it was.
"""

import dataclasses
import random


def axis(choices):
    """A field that takes one of these values. A dict gives them weights. The first is the default."""
    weights = choices if isinstance(choices, dict) else dict.fromkeys(choices, 1)
    return dataclasses.field(default=next(iter(weights)), metadata={"weights": weights})


class Axes:
    """The base of a dataclass whose fields are axes, or are such dataclasses themselves."""

    @classmethod
    def draw(cls, seed, pins=()):
        """A pin such as "dtype=int64" fixes every axis of that name."""
        drawn = {}
        for field in dataclasses.fields(cls):
            stream = f"{seed} {field.name}"
            if weights := field.metadata.get("weights"):
                values = [value for value in weights if f"{field.name}={value}" in pins] or list(weights)
                (drawn[field.name],) = random.Random(stream).choices(values, [weights[v] for v in values])
            elif isinstance(field.default, Axes):
                drawn[field.name] = field.default.draw(stream, pins)
        return cls(**drawn)

    @classmethod
    def every_choice(cls):
        """Each axis with each value that it can take, written as pins."""
        choices = set()
        for field in dataclasses.fields(cls):
            choices |= {f"{field.name}={value}" for value in field.metadata.get("weights", ())}
            choices |= field.default.every_choice() if isinstance(field.default, Axes) else set()
        return choices

    def choices(self):
        """Each axis with the value that it has here."""
        parts = [value.choices() for value in vars(self).values() if isinstance(value, Axes)]
        return {f"{name}={value}" for name, value in vars(self).items()}.union(*parts) & self.every_choice()

    def __repr__(self):
        """The call that makes it, without the defaults."""
        changed = (f.name for f in dataclasses.fields(self) if getattr(self, f.name) != f.default)
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"
