"""Matrix multiplication on workers that are slow, frozen, dead or wrong."""
