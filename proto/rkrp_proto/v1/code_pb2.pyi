from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Scheme(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    SCHEME_UNSPECIFIED: _ClassVar[Scheme]
    SCHEME_SYSTEMATIC: _ClassVar[Scheme]
    SCHEME_NONSYSTEMATIC: _ClassVar[Scheme]
    SCHEME_ORTHOPOLY: _ClassVar[Scheme]
    SCHEME_POLYNOMIAL: _ClassVar[Scheme]
    SCHEME_REPLICATED: _ClassVar[Scheme]

class Coefficients(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    COEFFICIENTS_UNSPECIFIED: _ClassVar[Coefficients]
    COEFFICIENTS_TUNED: _ClassVar[Coefficients]
    COEFFICIENTS_GAUSSIAN: _ClassVar[Coefficients]
SCHEME_UNSPECIFIED: Scheme
SCHEME_SYSTEMATIC: Scheme
SCHEME_NONSYSTEMATIC: Scheme
SCHEME_ORTHOPOLY: Scheme
SCHEME_POLYNOMIAL: Scheme
SCHEME_REPLICATED: Scheme
COEFFICIENTS_UNSPECIFIED: Coefficients
COEFFICIENTS_TUNED: Coefficients
COEFFICIENTS_GAUSSIAN: Coefficients

class Code(_message.Message):
    __slots__ = ("scheme", "m", "n", "parity", "seed", "coefficients", "refill")
    SCHEME_FIELD_NUMBER: _ClassVar[int]
    M_FIELD_NUMBER: _ClassVar[int]
    N_FIELD_NUMBER: _ClassVar[int]
    PARITY_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    COEFFICIENTS_FIELD_NUMBER: _ClassVar[int]
    REFILL_FIELD_NUMBER: _ClassVar[int]
    scheme: Scheme
    m: int
    n: int
    parity: int
    seed: int
    coefficients: Coefficients
    refill: bool
    def __init__(self, scheme: _Optional[_Union[Scheme, str]] = ..., m: _Optional[int] = ..., n: _Optional[int] = ..., parity: _Optional[int] = ..., seed: _Optional[int] = ..., coefficients: _Optional[_Union[Coefficients, str]] = ..., refill: bool = ...) -> None: ...
