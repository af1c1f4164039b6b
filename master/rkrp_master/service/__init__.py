"""What clients and operators meet: the RPCs, their limits, the metrics and the dashboard.

`server.py` runs a master, and `methods.py` takes its calls. A job is checked by `job_header.py`, and then run
by `multiply_call.py`, between its `upload.py` and its `download.py`.
"""
