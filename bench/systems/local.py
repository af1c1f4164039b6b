"""One process."""

from bench.cases import Matrix
from bench.systems.system import System


class NumPy(System):
    def multiply(self, a: Matrix, b: Matrix) -> Matrix:
        return a @ b

    def details(self) -> dict[str, object]:
        return {}
