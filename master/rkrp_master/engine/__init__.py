"""The engine, which turns operands into a product over any transport. It makes no gRPC calls.

`jobs.py` is the entry point. It gets a plan from `planner.py`, and runs a `Driver`, which feeds events to the
race and carries out its orders. The driver has `groups.py` encode, check and decode, and sends tasks to
workers through the `Transport` interface in `transport.py`.
"""
