"""Workers cache blocks by name, so two blocks with one name must have the same entries."""

import itertools

import numpy as np

from rkrp_codes.encoding import Coded
from rkrp_codes.operands import Factor

DOUBLE = np.dtype(np.float64)


def test_blocks_have_the_same_name_exactly_when_they_have_the_same_entries(rng):
    a, b = rng.standard_normal((2, 12, 8)) * 100
    blocks = [
        Coded(Factor(values.copy(), name).scaled(precision, inner), np.array(weights, float), as_is=as_is)
        for values, name in [(a, "A"), (a, "A"), (b, "B")]
        for precision in (DOUBLE, np.dtype(np.float32))
        for inner in (slice(0, 8), slice(0, 4), slice(4, 8))
        for weights in ([1, 0], [0, 1], [1, 0, 0], [2, 0], [1, 1], [1, -1])
        for as_is in (False, True)
    ]
    entries = [(block.dtype, block.whole().tolist()) for block in blocks]
    for one, other in itertools.combinations(range(len(blocks)), 2):
        assert (blocks[one].name == blocks[other].name) == (entries[one] == entries[other])


def test_factors_with_no_name_and_different_limbs_share_no_block(rng):
    values, everything = rng.integers(2**40, size=(4, 4)), slice(0, 4)
    unnamed = [Factor(values).scaled(DOUBLE, everything) for _ in range(2)]
    in_limbs = [Factor(values, "A").scaled(DOUBLE, everything, width, 2) for width in (21, 22)]
    assert len({Coded.block(factor, 1, 0).name for factor in [*unnamed, *in_limbs]}) == 4


def test_a_block_can_be_named_before_it_is_read_unless_it_turns_out_to_need_scaling(rng):
    values, inner = rng.standard_normal((6, 8)), slice(2, 6)
    values[5, 3] = np.inf
    guessed, read = Factor(values, "A").unread(DOUBLE, inner), Factor(values, "A").scaled(DOUBLE, inner)
    assert [Coded.block(guessed, 2, j).name == Coded.block(read, 2, j).name for j in (0, 1)] == [True, False]
