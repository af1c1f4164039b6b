"""A cluster whose master has a data folder on a disk that can be told to misbehave."""

import contextlib
import os
from pathlib import Path
from unittest import mock

import rkrp
from tests.rig.clusters import wait_until


class DiskCluster(rkrp.LocalCluster):
    """It keeps its files in `folder`. disk/sitecustomize.py lists the faults."""

    def __init__(self, folder, *master_options):
        self.data, self._switches = folder / "data", folder
        environment = {"PYTHONPATH": str(Path(__file__).with_name("disk")), "DISK": str(folder)}
        with mock.patch.dict(os.environ, environment):
            super().__init__(1, master_options=["--data", str(self.data), *master_options])

    @contextlib.contextmanager
    def fault(self, name):
        """Switch a fault on meanwhile. Gives a function that waits until the master has stopped there."""
        reached = self._switches / f"{name}.reached"
        reached.unlink(missing_ok=True)
        (self._switches / name).touch()
        try:
            yield lambda: wait_until(reached.exists)
        finally:
            (self._switches / name).unlink()

    def leftovers(self):
        """Return the folders of unfinished writes and deletions."""
        return list(self.data.glob(".partial-*"))
