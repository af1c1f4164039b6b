from rkrp_proto.v1 import sharing_pb2 as _sharing_pb2
from rkrp_proto.v1 import worker_pb2 as _worker_pb2
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Note(_message.Message):
    __slots__ = ("region", "forget", "borrow", "lent", "returned", "task", "cancel", "hurry", "outcome", "request", "response")
    REGION_FIELD_NUMBER: _ClassVar[int]
    FORGET_FIELD_NUMBER: _ClassVar[int]
    BORROW_FIELD_NUMBER: _ClassVar[int]
    LENT_FIELD_NUMBER: _ClassVar[int]
    RETURNED_FIELD_NUMBER: _ClassVar[int]
    TASK_FIELD_NUMBER: _ClassVar[int]
    CANCEL_FIELD_NUMBER: _ClassVar[int]
    HURRY_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    RESPONSE_FIELD_NUMBER: _ClassVar[int]
    region: Region
    forget: int
    borrow: Borrow
    lent: int
    returned: bool
    task: LocalTask
    cancel: int
    hurry: str
    outcome: Outcome
    request: bytes
    response: bytes
    def __init__(self, region: _Optional[_Union[Region, _Mapping]] = ..., forget: _Optional[int] = ..., borrow: _Optional[_Union[Borrow, _Mapping]] = ..., lent: _Optional[int] = ..., returned: bool = ..., task: _Optional[_Union[LocalTask, _Mapping]] = ..., cancel: _Optional[int] = ..., hurry: _Optional[str] = ..., outcome: _Optional[_Union[Outcome, _Mapping]] = ..., request: _Optional[bytes] = ..., response: _Optional[bytes] = ...) -> None: ...

class Region(_message.Message):
    __slots__ = ("id", "size_bytes", "writable")
    ID_FIELD_NUMBER: _ClassVar[int]
    SIZE_BYTES_FIELD_NUMBER: _ClassVar[int]
    WRITABLE_FIELD_NUMBER: _ClassVar[int]
    id: int
    size_bytes: int
    writable: bool
    def __init__(self, id: _Optional[int] = ..., size_bytes: _Optional[int] = ..., writable: bool = ...) -> None: ...

class Borrow(_message.Message):
    __slots__ = ("size_bytes", "hidden")
    SIZE_BYTES_FIELD_NUMBER: _ClassVar[int]
    HIDDEN_FIELD_NUMBER: _ClassVar[int]
    size_bytes: int
    hidden: bool
    def __init__(self, size_bytes: _Optional[int] = ..., hidden: bool = ...) -> None: ...

class LocalTask(_message.Message):
    __slots__ = ("number", "task", "slot")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    TASK_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    number: int
    task: _worker_pb2.Task
    slot: _sharing_pb2.Place
    def __init__(self, number: _Optional[int] = ..., task: _Optional[_Union[_worker_pb2.Task, _Mapping]] = ..., slot: _Optional[_Union[_sharing_pb2.Place, _Mapping]] = ...) -> None: ...

class Outcome(_message.Message):
    __slots__ = ("number", "status", "details", "data")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    DETAILS_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    number: int
    status: str
    details: str
    data: bytes
    def __init__(self, number: _Optional[int] = ..., status: _Optional[str] = ..., details: _Optional[str] = ..., data: _Optional[bytes] = ...) -> None: ...
