"""The RKRP paper's experiments on numerical stability, rerun with the service's encoder and decoder.

`study` runs everything. `experiments` lists the codes and the points of each figure, `trials` encodes and
decodes at one point, and `measuring` averages the trials. `tables`, `plots` and `findings` write the results.
docs/stability.md describes the method.

The guard is the master's rule that takes another result while the error estimate is over the tolerance.
"""
