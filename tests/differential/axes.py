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
    def draw(cls, seed):
        drawn = {}
        for field in dataclasses.fields(cls):
            stream = f"{seed} {field.name}"
            if weights := field.metadata.get("weights"):
                (drawn[field.name],) = random.Random(stream).choices(list(weights), list(weights.values()))
            elif isinstance(field.default, Axes):
                drawn[field.name] = field.default.draw(stream)
        return cls(**drawn)

    @classmethod
    def every_choice(cls):
        """Each axis with each value that it can take."""
        choices = set()
        for field in dataclasses.fields(cls):
            choices |= {(field.name, value) for value in field.metadata.get("weights", ())}
            choices |= field.default.every_choice() if isinstance(field.default, Axes) else set()
        return choices

    def choices(self):
        """Each axis with the value that it has here."""
        parts = [value.choices() for value in vars(self).values() if isinstance(value, Axes)]
        return set(vars(self).items()).union(*parts) & self.every_choice()

    def __repr__(self):
        """The call that makes it, without the defaults."""
        changed = (f.name for f in dataclasses.fields(self) if getattr(self, f.name) != f.default)
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"
