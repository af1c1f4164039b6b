"""The mathematics of coded multiplication: schemes, scaling, encoding, checking and decoding."""
