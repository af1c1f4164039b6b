"""What the benchmarks need of a system."""

from abc import ABC, abstractmethod

from bench.cases import Matrix
from bench.systems.blocks import Split


class System(ABC):
    """It is ready for a job once it is made."""

    split = Split(2, 4)

    @abstractmethod
    def multiply(self, a: Matrix, b: Matrix) -> Matrix: ...

    def stored(self, a: Matrix) -> object:
        """The matrix where the system keeps it, in a form that SciPy's solvers take."""
        return a

    def worker_pids(self) -> list[int]:
        return []

    def heal(self) -> None:
        """Return when every worker is ready, and a killed one has been replaced."""
        return

    def details(self) -> dict[str, object]:
        """What else is known of the last job."""
        return {"plan": f"{self.split.tasks} tasks"}
