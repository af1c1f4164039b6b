"""The RKRP paper's experiments on numerical stability, rerun with the service's encoder and decoder."""
