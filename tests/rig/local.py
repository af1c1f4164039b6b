"""A local socket spoken to by hand, and the shared memory that processes hold."""

import contextlib
import re
import socket
from pathlib import Path

from rkrp_runtime.sharing.connections import Reader, framed


class Socket(contextlib.ExitStack):
    """Connects to the door that an invitation names, and shows any ticket."""

    def __init__(self, invitation, ticket=None):
        super().__init__()
        self.raw = self.enter_context(socket.socket(socket.AF_UNIX))
        self.raw.settimeout(60)
        self.raw.connect(f"\0rkrp-{invitation.socket}")
        self.reader, self._notes = Reader(self.raw, from_master=True), []
        self.callback(self.reader.close)
        with contextlib.suppress(ConnectionError):
            self.raw.sendall(invitation.ticket if ticket is None else ticket)

    def send(self, note, *descriptors):
        with contextlib.suppress(ConnectionError):
            socket.send_fds(self.raw, [framed(note)], descriptors)
        return self

    def receive(self):
        """The next note, or None if the server has hung up."""
        with contextlib.suppress(ConnectionError):
            while not self._notes:
                self._notes += self.reader.receive()
            return self._notes.pop(0)
        return None


def regions_of(pid):
    """The permissions of each region that a process maps or has open, by inode."""
    found = {}
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(OSError):
            if "memfd:rkrp-region" in str(link.readlink()):
                found[link.stat().st_ino] = ""
    mappings = re.findall(
        r"^\S+ (..).. \S+ \S+ (\d+) +/memfd:rkrp-region", Path(f"/proc/{pid}/maps").read_text(), re.M
    )
    return found | {int(inode): access for access, inode in mappings}
