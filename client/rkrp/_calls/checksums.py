"""Noticing that the operands of a retried job are no longer those of its first attempt."""

import zlib

from rkrp_codes.errors import InvalidArgumentError


class Checksums:
    """Compares the chunks that one attempt sends with those of an earlier attempt.

    A master receives all of the operands before it sends any of the product. So the first attempt that writes
    to `out` has read the true operands, and its checksums are the ones to compare with.

    Attributes:
        _expected: The CRC-32 of each chunk of the earlier attempt, or None if there is nothing to compare.
        _seen: The CRC-32 of each chunk of this attempt so far.
    """

    def __init__(self, earlier: "Checksums | None") -> None:
        self._expected = earlier._seen if earlier else None
        self._seen: list[int] = []

    def add(self, chunk: bytes) -> None:
        """Record the next chunk before it is sent. Raise if the earlier attempt sent something else."""
        checksum, at = zlib.crc32(chunk), len(self._seen)
        if self._expected is not None and self._expected[at : at + 1] != [checksum]:
            raise InvalidArgumentError(
                "the master was lost after part of the product had been written to out, and the job cannot "
                "be retried because an operand has changed since. If out is the same storage as an operand, "
                "that operand is now partly overwritten: restore it, and pass a separate out"
            )
        self._seen.append(checksum)
