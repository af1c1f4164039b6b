"""A simulated pool of workers, and the schedulers that are compared on it."""
