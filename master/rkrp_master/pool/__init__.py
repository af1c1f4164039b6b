"""The gRPC transport: finding workers, watching their heartbeats, and carrying tasks to them."""
