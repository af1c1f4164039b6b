"""One process, with a BLAS thread for each core."""

from bench.cases import Matrix
from bench.systems.system import System


class NumPy(System):
    def multiply(self, a: Matrix, b: Matrix) -> Matrix:
        return a @ b
