from rkrp_proto.v1 import matrix_pb2 as _matrix_pb2
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class ComputeRequest(_message.Message):
    __slots__ = ("task", "chunk")
    TASK_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    task: Task
    chunk: bytes
    def __init__(self, task: _Optional[_Union[Task, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class Task(_message.Message):
    __slots__ = ("job_id", "worker_id", "u", "v", "inner", "panel_depth", "share_id", "data", "spare")
    JOB_ID_FIELD_NUMBER: _ClassVar[int]
    WORKER_ID_FIELD_NUMBER: _ClassVar[int]
    U_FIELD_NUMBER: _ClassVar[int]
    V_FIELD_NUMBER: _ClassVar[int]
    INNER_FIELD_NUMBER: _ClassVar[int]
    PANEL_DEPTH_FIELD_NUMBER: _ClassVar[int]
    SHARE_ID_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    SPARE_FIELD_NUMBER: _ClassVar[int]
    job_id: str
    worker_id: str
    u: Factor
    v: Factor
    inner: int
    panel_depth: int
    share_id: str
    data: bytes
    spare: bool
    def __init__(self, job_id: _Optional[str] = ..., worker_id: _Optional[str] = ..., u: _Optional[_Union[Factor, _Mapping]] = ..., v: _Optional[_Union[Factor, _Mapping]] = ..., inner: _Optional[int] = ..., panel_depth: _Optional[int] = ..., share_id: _Optional[str] = ..., data: _Optional[bytes] = ..., spare: bool = ...) -> None: ...

class Factor(_message.Message):
    __slots__ = ("rows", "dtype", "column_major")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    DTYPE_FIELD_NUMBER: _ClassVar[int]
    COLUMN_MAJOR_FIELD_NUMBER: _ClassVar[int]
    rows: int
    dtype: _matrix_pb2.Dtype
    column_major: bool
    def __init__(self, rows: _Optional[int] = ..., dtype: _Optional[_Union[_matrix_pb2.Dtype, str]] = ..., column_major: bool = ...) -> None: ...

class ComputeResponse(_message.Message):
    __slots__ = ("chunk",)
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    chunk: bytes
    def __init__(self, chunk: _Optional[bytes] = ...) -> None: ...

class KeepRequest(_message.Message):
    __slots__ = ("share", "chunk")
    SHARE_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    share: Share
    chunk: bytes
    def __init__(self, share: _Optional[_Union[Share, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class Share(_message.Message):
    __slots__ = ("id", "worker_id", "u", "inner", "panel_depth")
    ID_FIELD_NUMBER: _ClassVar[int]
    WORKER_ID_FIELD_NUMBER: _ClassVar[int]
    U_FIELD_NUMBER: _ClassVar[int]
    INNER_FIELD_NUMBER: _ClassVar[int]
    PANEL_DEPTH_FIELD_NUMBER: _ClassVar[int]
    id: str
    worker_id: str
    u: Factor
    inner: int
    panel_depth: int
    def __init__(self, id: _Optional[str] = ..., worker_id: _Optional[str] = ..., u: _Optional[_Union[Factor, _Mapping]] = ..., inner: _Optional[int] = ..., panel_depth: _Optional[int] = ...) -> None: ...

class KeepResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class HurryRequest(_message.Message):
    __slots__ = ("job_id",)
    JOB_ID_FIELD_NUMBER: _ClassVar[int]
    job_id: str
    def __init__(self, job_id: _Optional[str] = ...) -> None: ...

class HurryResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class HeartbeatRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class HeartbeatResponse(_message.Message):
    __slots__ = ("id", "name", "task_memory_bytes", "flops_per_second", "draining", "tasks", "share_bytes")
    ID_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    TASK_MEMORY_BYTES_FIELD_NUMBER: _ClassVar[int]
    FLOPS_PER_SECOND_FIELD_NUMBER: _ClassVar[int]
    DRAINING_FIELD_NUMBER: _ClassVar[int]
    TASKS_FIELD_NUMBER: _ClassVar[int]
    SHARE_BYTES_FIELD_NUMBER: _ClassVar[int]
    id: str
    name: str
    task_memory_bytes: int
    flops_per_second: float
    draining: bool
    tasks: int
    share_bytes: int
    def __init__(self, id: _Optional[str] = ..., name: _Optional[str] = ..., task_memory_bytes: _Optional[int] = ..., flops_per_second: _Optional[float] = ..., draining: bool = ..., tasks: _Optional[int] = ..., share_bytes: _Optional[int] = ...) -> None: ...
