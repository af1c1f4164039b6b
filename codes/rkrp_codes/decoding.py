"""The one decoder, for every scheme.

The results in hand are y = G w, with w the K blocks and G their rows of the generator. Plain results are
kept as they are. They are subtracted from the coded ones, which leaves a small system in the missing
blocks alone, solved by least squares if there are surplus results. All of that is linear, so it is
factored once into weights W with w = W y, and then applied to whole blocks with BLAS.

Independent errors e_i in the results put about √Σ (W_bi e_i)² into block b. That is known before any
block is decoded, so the race can go on when it is too much.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rkrp_codes.caching import cached_property
from rkrp_codes.partition import Array


@dataclass(frozen=True)
class Decoder:
    """The linear map from one set of results to the K blocks.

    Attributes:
        generator: The generator's row for each result.
        plain: For each block that arrived as it is, the index of that result.
        missing: The other blocks, in the order of the rows of `weights`.
        system: The coded results' weights on the missing blocks: the matrix that is inverted.
        weights: W, with one row for each missing block and one column for each result.
    """

    generator: Array
    plain: dict[int, int]
    missing: tuple[int, ...]
    system: Array
    weights: Array

    @classmethod
    def factor(cls, generator: Array) -> "Decoder":
        """Factor the generator rows of at least K results."""
        is_plain = (np.count_nonzero(generator, axis=1) == 1) & (generator.sum(axis=1) == 1)
        plain = {int(generator[i].argmax()): int(i) for i in np.flatnonzero(is_plain)}
        missing = [block for block in range(generator.shape[1]) if block not in plain]
        coded = np.flatnonzero(~is_plain)
        if len(coded) < len(missing):
            raise ValueError(f"{len(coded)} coded results cannot give {len(missing)} missing blocks")
        system = generator[coded][:, missing]
        weights = np.zeros((len(missing), len(generator)))
        if missing:
            lengths = np.linalg.norm(generator[coded], axis=1)
            inverse = _left_inverse(system / lengths[:, None]) / lengths
            weights[:, coded] = inverse
            weights[:, list(plain.values())] = -inverse @ generator[coded][:, [*plain]]
        return cls(generator, plain, tuple(missing), system, weights)

    @cached_property
    def condition_number(self) -> float:
        """The condition number of the results' generator rows at unit length. One if no block is missing."""
        if not self.missing:
            return 1.0
        return float(np.linalg.cond(self.generator / np.linalg.norm(self.generator, axis=1, keepdims=True)))

    def block_errors(self, noise: Sequence[float]) -> Array:
        """Estimate each block's error from that of each result."""
        errors = np.empty(self.generator.shape[1])
        errors[list(self.plain)] = [noise[result] for result in self.plain.values()]
        if self.missing:
            # W G is not quite the identity, so each block also picks up a little of the others.
            leak = self.weights @ self.generator
            leak[range(len(self.missing)), self.missing] -= 1
            amplified = np.linalg.norm(self.weights * noise, axis=1)
            errors[list(self.missing)] = amplified + np.linalg.norm(leak, axis=1)
        return errors

    def decode(self, results: Sequence[Array], blocks: Sequence[int]) -> list[Array]:
        """Return `blocks`, given the results or the same part of each. Plain ones are not copied."""
        decoded = {block: results[self.plain[block]] for block in blocks if block in self.plain}
        if wanted := [block for block in blocks if block not in self.plain]:
            weights = self.weights[np.searchsorted(self.missing, wanted)]
            stacked = np.array(results, dtype=np.result_type(results[0].dtype, np.float64))
            mixed = weights @ stacked.reshape(len(results), -1).view(np.float64)
            shaped = mixed.view(stacked.dtype).reshape(len(wanted), *results[0].shape)
            decoded.update(zip(wanted, shaped, strict=True))
        return [decoded[block] for block in blocks]


def _left_inverse(matrix: Array) -> Array:
    """Return the least-squares inverse of a square or tall matrix."""
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    # No singular value is dropped: a singular system must show as a huge estimate, not as a quiet guess.
    inverse: Array = (right.T / np.maximum(sizes, 1e-30)) @ left.T
    defect = np.eye(len(inverse)) - inverse @ matrix
    if np.linalg.norm(defect) < 0.5:
        inverse += defect @ inverse  # one Newton step
    return inverse
