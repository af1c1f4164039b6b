"""Refusing, with a clear error, to run servers on a system that is not POSIX, such as Windows."""

import signal

from rkrp_codes.errors import Error


def require_posix(what: str) -> None:
    """Raise an error that names `what`, unless the system has the signals that drain, freeze and kill."""
    if not all(hasattr(signal, name) for name in ("SIGHUP", "SIGKILL", "SIGSTOP")):
        raise Error(
            f"{what} needs a POSIX system, such as Linux, macOS or WSL. Run the servers there or in Docker, "
            'and name their master here, with --master HOST:PORT or rkrp.Client("HOST:PORT")'
        )
