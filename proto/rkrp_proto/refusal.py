"""The error that ends a call with a status of our choosing."""


class Refusal(Exception):
    """An error that ends a call with the gRPC status named `status`, and `message` as its details."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status
