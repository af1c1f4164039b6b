"""The refusal of what cannot run on Windows."""

import signal

from rkrp_codes.errors import Error


def require_posix(what: str) -> None:
    """Servers are drained, frozen and killed by signals that only POSIX has."""
    if not all(hasattr(signal, name) for name in ("SIGHUP", "SIGKILL", "SIGSTOP")):
        raise Error(
            f"{what} needs a POSIX system, such as Linux, macOS or WSL. Run the servers there or in Docker, "
            'and name their master here, with --master HOST:PORT or rkrp.Client("HOST:PORT")'
        )
