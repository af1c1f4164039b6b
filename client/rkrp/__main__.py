"""Where the `rkrp` script and `python -m rkrp` start."""

import os
import signal


def run() -> None:
    """Run the command as the whole of this process."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave)

    from rkrp.cli import main

    main(prog_name="rkrp")


def _leave(number: int, _frame: object) -> None:
    """Exit at once on a Ctrl-C that comes while there is nothing to clean up.

    KeyboardInterrupt would not do, since an exception inside an import may be printed, wrapped or lost.
    """
    try:
        os.write(2, b"rkrp: interrupted\n")
    finally:
        os._exit(128 + number)


if __name__ == "__main__":
    run()
