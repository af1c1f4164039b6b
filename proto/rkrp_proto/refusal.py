"""The error that ends a call with a status of our choosing."""


class Refusal(Exception):
    """Ends a call with the gRPC status of this name, and the message as its details."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status
