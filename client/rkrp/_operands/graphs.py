"""Inspecting Dask collections, which are computed afresh for each slice that is taken."""

from typing import Any


def is_collection(value: Any) -> bool:
    """Return whether a value is a Dask collection. An xarray array counts if it wraps one."""
    return hasattr(type(value), "__dask_graph__") and value.__dask_graph__() is not None


def chunks_share_work(collection: Any) -> bool:
    """Return whether any task in a Dask collection's graph feeds more than one other.

    If so, reading the collection in slices would repeat that task, and might get different results from it.
    """
    from dask.core import get_deps, istask

    graph = dict(collection.__dask_graph__())
    return any(len(users) > 1 and istask(graph[key]) for key, users in get_deps(graph)[1].items())
