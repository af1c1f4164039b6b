"""The master's own workers: finding them, their heartbeats, and the data paths that tasks take to them.

`membership.py` finds the workers and keeps a `link.py` to each address. `transport.py` is what a job uses to
run its tasks. It chooses between `shared_memory_path.py`, `caching_path.py`, and sending both factors with
the task on a `connection.py`.
"""
