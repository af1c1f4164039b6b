"""The systems that are compared. Each takes NumPy arrays in its client and returns one there."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Entry:
    """Where a `System` is, as module:class, so that it is imported only in the process that runs it.

    Attributes:
        released: Whether it is release 0.1.0 of rkrp, and not this checkout.
        sets_threads: Whether its environment says how many BLAS threads to run.
        isolated: Whether it runs in a network namespace of its own, from which no container can be reached.
    """

    title: str
    location: str
    package: str = "numpy"
    environment: Mapping[str, str] = field(default_factory=dict)
    released: bool = False
    sets_threads: bool = True
    isolated: bool = True

    @property
    def peer(self) -> bool:
        return not self.title.startswith(("NumPy", "rkrp"))


SYSTEMS = {
    "numpy": Entry("NumPy", "local:NumPy"),
    "rkrp": Entry("rkrp", "coded:Rkrp"),
    "replicated": Entry("rkrp, replicated", "coded:Replicated"),
    "streams": Entry("rkrp, shared memory off", "coded:Rkrp", environment={"RKRP_SHARED_MEMORY": "false"}),
    "release": Entry("rkrp 0.1.0", "coded:Rkrp", released=True),
    "dask-array": Entry("dask.array", "on_dask:DaskArray", "distributed"),
    "dask-from-array": Entry("dask.array, from_array", "on_dask:DaskFromArray", "distributed"),
    "dask-futures": Entry("Dask futures", "on_dask:DaskFutures", "distributed"),
    "ray": Entry("Ray", "on_ray:Ray", "ray"),
    "rkrp-dask": Entry("rkrp.dask", "on_dask:RkrpOnDask", "distributed"),
    "rkrp-ray": Entry("rkrp.ray", "on_ray:RkrpOnRay", "ray"),
}


def on_hosts_entries(count: int) -> dict[str, Entry]:
    """With each of so many workers on a host of its own."""
    hosts = {"BENCH_HOSTS": str(count)}
    return {
        "rkrp": Entry("rkrp", "on_hosts:RkrpOnHosts", environment=hosts),
        "dask-futures": Entry("Dask futures", "on_hosts:DaskOnHosts", "distributed", hosts),
    }
