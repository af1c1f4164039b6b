"""The systems that are compared. Each takes NumPy arrays in its client and returns one there."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Entry:
    """Where a `System` is, as module:class, so that it is imported only in the process that runs it."""

    title: str
    location: str
    package: str = "numpy"


SYSTEMS = {
    "numpy": Entry("NumPy", "local:NumPy"),
    "rkrp": Entry("rkrp", "coded:Rkrp"),
    "dask-array": Entry("dask.array", "on_dask:DaskArray", "distributed"),
    "dask-from-array": Entry("dask.array, from_array", "on_dask:DaskFromArray", "distributed"),
    "dask-futures": Entry("Dask futures", "on_dask:DaskFutures", "distributed"),
    "ray": Entry("Ray", "on_ray:Ray", "ray"),
}
