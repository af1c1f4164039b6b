"""What clients and operators meet: the RPCs, their limits, and the metrics."""
