"""Converting a `Code` to and from its protobuf message."""

from typing import Any

from rkrp_codes.code import Code
from rkrp_codes.errors import InvalidArgumentError
from rkrp_proto.v1 import code_pb2 as pb


def code_to_proto(code: Code) -> pb.Code:
    """Return the message for a code. Fields that are left to the planner stay unset."""
    return pb.Code(
        scheme=f"SCHEME_{code.scheme.upper()}",
        m=code.m,
        n=code.n,
        parity=code.parity,
        seed=code.seed,
        coefficients=f"COEFFICIENTS_{code.coefficients.upper()}",
        refill=code.refill,
    )


def code_from_proto(message: pb.Code) -> Code:
    """Return the code that a message describes. Unset fields take their defaults."""
    given: dict[str, Any] = {}
    for field, value in message.ListFields():
        given[field.name] = value
        if field.enum_type:
            if value not in field.enum_type.values_by_number:
                raise InvalidArgumentError(f"{value} is not a known value of code.{field.name}")
            given[field.name] = field.enum_type.values_by_number[value].name.partition("_")[2].lower()
    return Code(**given)
