"""Matrix multiplication on workers that are slow, frozen, dead or wrong.

>>> import rkrp
>>> with rkrp.LocalCluster(workers=3) as cluster, rkrp.Client(cluster.address) as client:
...     client.matmul([[1, 2], [3, 4]], [5, 6])
array([17, 39])
"""

import os
from importlib import import_module

# Defined here to avoid importing `typing`. The command cannot install its Ctrl-C handler until this file has
# run, so this file loads next to nothing.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from rkrp.aio import AsyncClient
    from rkrp.client import Client
    from rkrp.cluster import LocalCluster
    from rkrp.files import load, save
    from rkrp.report import Plan, Progress, Report, Result, TaskReport
    from rkrp.status import Status, WorkerStatus
    from rkrp.stored import StoredMatrix
    from rkrp_codes.code import Code
    from rkrp_codes.errors import (
        AccuracyError,
        AuthenticationError,
        DeadlineError,
        Error,
        IntegerOverflowError,
        InvalidArgumentError,
        LabelWarning,
        LimitError,
        NotStoredError,
        OutcomeUnknownError,
        UnavailableError,
        WorkersLostError,
    )

# Keep gRPC's core from logging to standard error. It reads this variable when it is loaded.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")

__all__ = [
    "AccuracyError",
    "AsyncClient",
    "AuthenticationError",
    "Client",
    "Code",
    "DeadlineError",
    "Error",
    "IntegerOverflowError",
    "InvalidArgumentError",
    "LabelWarning",
    "LimitError",
    "LocalCluster",
    "NotStoredError",
    "OutcomeUnknownError",
    "Plan",
    "Progress",
    "Report",
    "Result",
    "Status",
    "StoredMatrix",
    "TaskReport",
    "UnavailableError",
    "WorkerStatus",
    "WorkersLostError",
    "load",
    "save",
]

# The public names of each module. A module is imported when one of its names is first used, so that
# `rkrp --help` needs neither NumPy nor gRPC.
_MODULES = {
    "rkrp.aio": ["AsyncClient"],
    "rkrp.client": ["Client"],
    "rkrp.cluster": ["LocalCluster"],
    "rkrp.files": ["load", "save"],
    "rkrp.report": ["Plan", "Progress", "Report", "Result", "TaskReport"],
    "rkrp.status": ["Status", "WorkerStatus"],
    "rkrp.stored": ["StoredMatrix"],
    "rkrp_codes.code": ["Code"],
    "rkrp_codes.errors": [name for name in __all__ if name.endswith(("Error", "Warning"))],
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("dask", "files", "ray", "timeline"):
            return import_module(f"rkrp.{name}")
        if name == "__version__":
            return import_module("importlib.metadata").version("rkrp")
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(module), name)
        raise AttributeError(f"module 'rkrp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
