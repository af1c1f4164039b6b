"""What stands for something outside the process: a connection, a stored matrix, a server."""

from typing import Self


class Handle:
    """Copying gives the same object, so no copy outlives what it stands for, or ends it early."""

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, _memo: object) -> Self:
        return self
