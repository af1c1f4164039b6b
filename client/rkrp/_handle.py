"""The base class of objects that stand for something outside the process, such as a server or a matrix."""

from typing import Self


class Handle:
    """An object that `copy.copy` and `copy.deepcopy` return unchanged.

    A real copy could outlive the resource that the object stands for, or end that resource early.
    """

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, _memo: object) -> Self:
        return self
