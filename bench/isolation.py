"""A network namespace that has only loopback, so that no system can call out of the machine."""

import subprocess
from functools import cache

_PREFIX = ("unshare", "--net", "--map-root-user", "sh", "-c", 'ip link set lo up && exec "$@"', "sh")


@cache
def prefix() -> tuple[str, ...]:
    """What to put before a command to run it there, or nothing if this machine does not allow it."""
    try:
        subprocess.run([*_PREFIX, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return ()
    return _PREFIX
