from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Optional as _Optional

DESCRIPTOR: _descriptor.FileDescriptor

class Invitation(_message.Message):
    __slots__ = ("socket", "ticket")
    SOCKET_FIELD_NUMBER: _ClassVar[int]
    TICKET_FIELD_NUMBER: _ClassVar[int]
    socket: str
    ticket: bytes
    def __init__(self, socket: _Optional[str] = ..., ticket: _Optional[bytes] = ...) -> None: ...

class Place(_message.Message):
    __slots__ = ("region", "offset", "row_stride", "column_stride")
    REGION_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    ROW_STRIDE_FIELD_NUMBER: _ClassVar[int]
    COLUMN_STRIDE_FIELD_NUMBER: _ClassVar[int]
    region: int
    offset: int
    row_stride: int
    column_stride: int
    def __init__(self, region: _Optional[int] = ..., offset: _Optional[int] = ..., row_stride: _Optional[int] = ..., column_stride: _Optional[int] = ...) -> None: ...
