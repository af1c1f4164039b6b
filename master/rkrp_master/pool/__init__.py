"""The master's own workers: finding them, their heartbeats, and the roads that tasks take to them."""
