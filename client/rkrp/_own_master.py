"""The master of a cluster that a client started for itself.

Nobody restarts such a master, so once it has ended there is no point in waiting for it to come back.
"""

import os
import socket
from typing import Any

from rkrp._processes import Process
from rkrp_codes.errors import UnavailableError
from rkrp_runtime import addresses

_EXIT_SECONDS = 0.25
"""How long to wait for a sign that the master has ended.

A process's connections break a moment before it can be seen to have ended. The value is a judgement: the wait
delays each retry if the master is still running.
"""


class OwnMaster:
    """Tells whether a local cluster's master has ended. It can be pickled, and works in a forked child.

    Only the process that started the master can read its exit status. Any other process takes a refused
    connection to mean that the master has ended.

    Attributes:
        _process: The master's process, or None in a copy that was pickled.
        _owner: The id of the process that started the master.
    """

    def __init__(self, process: Process) -> None:
        self._process: Process | None = process
        self._address, self._owner = process.address, os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_process": None}

    def check(self) -> None:
        """Raise `UnavailableError` if the master has ended, saying how if that is known."""
        if self._process and self._owner == os.getpid():
            ending = self._process.how_it_ended(_EXIT_SECONDS)
        else:
            ending = "has ended" if self._refuses_connections() else None
        if ending:
            raise UnavailableError(f"the master of the local cluster {ending}") from None

    def _refuses_connections(self) -> bool:
        try:
            socket.create_connection(addresses.split(self._address), _EXIT_SECONDS).close()
        except OSError as error:
            return isinstance(error, ConnectionRefusedError)
        return False
