"""From operands to a product: the planner, the driver of the race, and the `Transport` seam. No gRPC."""
