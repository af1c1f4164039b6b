"""Stored matrices: the master's copies, and their shares on the workers.

A stored matrix is cut into m blocks of rows and coded into m + S shares, each kept by a worker of its own, so
that a product has to move only the other operand and the result.

`registry.py` holds all the matrices, and `stored.py` is one of them. `share_sets.py` encodes its shares,
`shares.py` keeps them on workers, and `products.py` multiplies by them. Named matrices are kept on disk by
`folder.py` and `matrix_files.py`, and `catalog.py` reads them back after a restart.
"""
