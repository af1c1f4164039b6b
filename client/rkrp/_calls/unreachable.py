"""Explaining why a master cannot be reached, and what to do next.

gRPC has one status for every cause, and its messages change between versions. So the cause is found by trying
a plain TCP connection to the same address.
"""

import socket
import threading

from rkrp_runtime import addresses

_PATIENCE_SECONDS = 1.0
"""How long the trial connection may take. A judgement: waiting longer for a slow host delays the error."""


def explain(address: str, grpc_cause: str, *, secure: bool) -> str:
    """Try a plain connection to the address, and return the likely cause of the failure, with advice.

    `grpc_cause` is gRPC's own message, and `secure` is whether the client uses TLS.
    """
    host, port = addresses.split(address)
    outcome: list[Exception | None] = []

    def connect() -> None:
        try:
            socket.create_connection((host, port), _PATIENCE_SECONDS).close()
            outcome.append(None)
        except (OSError, ValueError) as error:
            outcome.append(error.with_traceback(None))

    # In a thread, because looking a name up has no timeout.
    thread = threading.Thread(target=connect, name="rkrp probe", daemon=True)
    thread.start()
    thread.join(_PATIENCE_SECONDS)
    match outcome:
        case [ConnectionRefusedError()]:
            return "nothing listens there. Start one with `rkrp master`, or give the address of one that runs"
        case [socket.gaierror() | ValueError()]:
            return f"the name {host} does not resolve. Check its spelling, or give an IP address"
        case [None]:
            advice = (
                "that it uses TLS, its name and authority, and whether it needs our certificate"
                if secure
                else "that it is a master, and if it uses TLS, give its certificate authority"
            )
            return f"something listens there, but the call failed ({grpc_cause}). Check {advice}"
        case _:
            return "nothing answers. Check the address, that its host is up, and any firewall on the way"
