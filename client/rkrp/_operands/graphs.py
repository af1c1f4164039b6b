"""Dask collections, which are computed afresh for each slice that is taken."""

from typing import Any


def is_collection(value: Any) -> bool:
    """xarray's arrays are, if they wrap one."""
    return hasattr(type(value), "__dask_graph__") and value.__dask_graph__() is not None


def chunks_share_work(collection: Any) -> bool:
    """Then slices would repeat that work, and might not agree on what came of it."""
    from dask.core import get_deps, istask

    graph = dict(collection.__dask_graph__())
    return any(len(users) > 1 and istask(graph[key]) for key, users in get_deps(graph)[1].items())
