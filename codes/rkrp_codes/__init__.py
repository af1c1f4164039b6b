"""The mathematics of coded multiplication: schemes, scaling, encoding, checking and decoding.

A product passes through these modules in order:

    `operands` chooses the precision, and has `integers` cut large integers into limbs.
    `scaling` brings every row of the two factors, A and Bᵀ, to a norm near one.
    `schemes` gives each task its coefficients, and `encoding` makes the task's two operands from them.
    `checking` tests each result against a secret `sketch`, and estimates its rounding error.
    `decoding` recovers missing blocks, for a fixed code (`group`) or for tiles (`tiled_product`).
    `assembly` adds up the slices, undoes the scaling, and has `nonfinite` put NaN and Inf back.

`partition` defines the terms that they share. Nothing here uses gRPC.
"""
