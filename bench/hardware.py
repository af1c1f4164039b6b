"""The line that says where figures were measured."""

import platform
import re
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path

from rkrp_runtime import machine


def describe(packages: Iterable[str] = ()) -> str:
    named = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    software = ", ".join(f"{name} {version(name)}" for name in sorted({"numpy", "grpcio", *packages}))
    return f"{machine.cores()} cores of {named[1] if named else platform.machine()}; {software}."
