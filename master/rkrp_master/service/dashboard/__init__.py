"""The dashboard: a bounded history, views of it as JSON, and the page that draws them.

The service tells `history` when each job begins and ends. That adds the job's tasks to a `ledger` for the
pool, and to one for each worker in `workers`. The page, in `static/`, polls `server`, which checks the
request with `access` and takes its answer from `views`.

Nothing is pushed, so with no viewer the only cost is keeping the history. Only `server` loads aiohttp.
"""
