from rkrp_proto.v1 import matrix_pb2 as _matrix_pb2
from rkrp_proto.v1 import sharing_pb2 as _sharing_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class ComputeRequest(_message.Message):
    __slots__ = ("task", "chunk")
    TASK_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    task: Task
    chunk: bytes
    def __init__(self, task: _Optional[_Union[Task, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class Task(_message.Message):
    __slots__ = ("job_id", "worker_id", "u", "v", "inner", "panel_depth", "share_id", "data", "spare", "client", "layers")
    JOB_ID_FIELD_NUMBER: _ClassVar[int]
    WORKER_ID_FIELD_NUMBER: _ClassVar[int]
    U_FIELD_NUMBER: _ClassVar[int]
    V_FIELD_NUMBER: _ClassVar[int]
    INNER_FIELD_NUMBER: _ClassVar[int]
    PANEL_DEPTH_FIELD_NUMBER: _ClassVar[int]
    SHARE_ID_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    SPARE_FIELD_NUMBER: _ClassVar[int]
    CLIENT_FIELD_NUMBER: _ClassVar[int]
    LAYERS_FIELD_NUMBER: _ClassVar[int]
    job_id: str
    worker_id: str
    u: Factor
    v: Factor
    inner: int
    panel_depth: int
    share_id: str
    data: bytes
    spare: bool
    client: str
    layers: int
    def __init__(self, job_id: _Optional[str] = ..., worker_id: _Optional[str] = ..., u: _Optional[_Union[Factor, _Mapping]] = ..., v: _Optional[_Union[Factor, _Mapping]] = ..., inner: _Optional[int] = ..., panel_depth: _Optional[int] = ..., share_id: _Optional[str] = ..., data: _Optional[bytes] = ..., spare: bool = ..., client: _Optional[str] = ..., layers: _Optional[int] = ...) -> None: ...

class Factor(_message.Message):
    __slots__ = ("rows", "dtype", "column_major", "terms", "nonzeros")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    DTYPE_FIELD_NUMBER: _ClassVar[int]
    COLUMN_MAJOR_FIELD_NUMBER: _ClassVar[int]
    TERMS_FIELD_NUMBER: _ClassVar[int]
    NONZEROS_FIELD_NUMBER: _ClassVar[int]
    rows: int
    dtype: _matrix_pb2.Dtype
    column_major: bool
    terms: _containers.RepeatedCompositeFieldContainer[Term]
    nonzeros: int
    def __init__(self, rows: _Optional[int] = ..., dtype: _Optional[_Union[_matrix_pb2.Dtype, str]] = ..., column_major: bool = ..., terms: _Optional[_Iterable[_Union[Term, _Mapping]]] = ..., nonzeros: _Optional[int] = ...) -> None: ...

class Term(_message.Message):
    __slots__ = ("block_id", "place", "rows", "weights")
    BLOCK_ID_FIELD_NUMBER: _ClassVar[int]
    PLACE_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    block_id: str
    place: _sharing_pb2.Place
    rows: int
    weights: bytes
    def __init__(self, block_id: _Optional[str] = ..., place: _Optional[_Union[_sharing_pb2.Place, _Mapping]] = ..., rows: _Optional[int] = ..., weights: _Optional[bytes] = ...) -> None: ...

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
    __slots__ = ("task_memory_bytes",)
    TASK_MEMORY_BYTES_FIELD_NUMBER: _ClassVar[int]
    task_memory_bytes: int
    def __init__(self, task_memory_bytes: _Optional[int] = ...) -> None: ...

class CacheRequest(_message.Message):
    __slots__ = ("block", "source", "chunk")
    BLOCK_FIELD_NUMBER: _ClassVar[int]
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    block: Share
    source: Source
    chunk: bytes
    def __init__(self, block: _Optional[_Union[Share, _Mapping]] = ..., source: _Optional[_Union[Source, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class Source(_message.Message):
    __slots__ = ("worker_id", "address", "server_name", "block_id")
    WORKER_ID_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    SERVER_NAME_FIELD_NUMBER: _ClassVar[int]
    BLOCK_ID_FIELD_NUMBER: _ClassVar[int]
    worker_id: str
    address: str
    server_name: str
    block_id: str
    def __init__(self, worker_id: _Optional[str] = ..., address: _Optional[str] = ..., server_name: _Optional[str] = ..., block_id: _Optional[str] = ...) -> None: ...

class CacheResponse(_message.Message):
    __slots__ = ("received_bytes", "trouble")
    RECEIVED_BYTES_FIELD_NUMBER: _ClassVar[int]
    TROUBLE_FIELD_NUMBER: _ClassVar[int]
    received_bytes: int
    trouble: str
    def __init__(self, received_bytes: _Optional[int] = ..., trouble: _Optional[str] = ...) -> None: ...

class FetchRequest(_message.Message):
    __slots__ = ("block_id", "offset")
    BLOCK_ID_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    block_id: str
    offset: int
    def __init__(self, block_id: _Optional[str] = ..., offset: _Optional[int] = ...) -> None: ...

class FetchResponse(_message.Message):
    __slots__ = ("chunk",)
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    chunk: bytes
    def __init__(self, chunk: _Optional[bytes] = ...) -> None: ...

class DigestRequest(_message.Message):
    __slots__ = ("block_id",)
    BLOCK_ID_FIELD_NUMBER: _ClassVar[int]
    block_id: str
    def __init__(self, block_id: _Optional[str] = ...) -> None: ...

class DigestResponse(_message.Message):
    __slots__ = ("sha256",)
    SHA256_FIELD_NUMBER: _ClassVar[int]
    sha256: bytes
    def __init__(self, sha256: _Optional[bytes] = ...) -> None: ...

class HurryRequest(_message.Message):
    __slots__ = ("job_id",)
    JOB_ID_FIELD_NUMBER: _ClassVar[int]
    job_id: str
    def __init__(self, job_id: _Optional[str] = ...) -> None: ...

class HurryResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class HeartbeatRequest(_message.Message):
    __slots__ = ("invite", "allotment")
    INVITE_FIELD_NUMBER: _ClassVar[int]
    ALLOTMENT_FIELD_NUMBER: _ClassVar[int]
    invite: bool
    allotment: Allotment
    def __init__(self, invite: bool = ..., allotment: _Optional[_Union[Allotment, _Mapping]] = ...) -> None: ...

class Allotment(_message.Message):
    __slots__ = ("threads", "memory_bytes", "shared_cores")
    THREADS_FIELD_NUMBER: _ClassVar[int]
    MEMORY_BYTES_FIELD_NUMBER: _ClassVar[int]
    SHARED_CORES_FIELD_NUMBER: _ClassVar[int]
    threads: int
    memory_bytes: int
    shared_cores: int
    def __init__(self, threads: _Optional[int] = ..., memory_bytes: _Optional[int] = ..., shared_cores: _Optional[int] = ...) -> None: ...

class Host(_message.Message):
    __slots__ = ("id", "cpus", "core_limits", "memory_limits", "own_cores")
    ID_FIELD_NUMBER: _ClassVar[int]
    CPUS_FIELD_NUMBER: _ClassVar[int]
    CORE_LIMITS_FIELD_NUMBER: _ClassVar[int]
    MEMORY_LIMITS_FIELD_NUMBER: _ClassVar[int]
    OWN_CORES_FIELD_NUMBER: _ClassVar[int]
    id: str
    cpus: _containers.RepeatedScalarFieldContainer[int]
    core_limits: _containers.RepeatedCompositeFieldContainer[HostLimit]
    memory_limits: _containers.RepeatedCompositeFieldContainer[HostLimit]
    own_cores: bool
    def __init__(self, id: _Optional[str] = ..., cpus: _Optional[_Iterable[int]] = ..., core_limits: _Optional[_Iterable[_Union[HostLimit, _Mapping]]] = ..., memory_limits: _Optional[_Iterable[_Union[HostLimit, _Mapping]]] = ..., own_cores: bool = ...) -> None: ...

class HostLimit(_message.Message):
    __slots__ = ("id", "size")
    ID_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    id: str
    size: float
    def __init__(self, id: _Optional[str] = ..., size: _Optional[float] = ...) -> None: ...

class HeartbeatResponse(_message.Message):
    __slots__ = ("id", "name", "task_memory_bytes", "flops_per_second", "draining", "tasks", "share_bytes", "takes_blocks", "shared_cores", "core_flops_per_second", "invitation", "calls_peers", "out_of_reach", "has_peers", "host", "waiting_fraction")
    ID_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    TASK_MEMORY_BYTES_FIELD_NUMBER: _ClassVar[int]
    FLOPS_PER_SECOND_FIELD_NUMBER: _ClassVar[int]
    DRAINING_FIELD_NUMBER: _ClassVar[int]
    TASKS_FIELD_NUMBER: _ClassVar[int]
    SHARE_BYTES_FIELD_NUMBER: _ClassVar[int]
    TAKES_BLOCKS_FIELD_NUMBER: _ClassVar[int]
    SHARED_CORES_FIELD_NUMBER: _ClassVar[int]
    CORE_FLOPS_PER_SECOND_FIELD_NUMBER: _ClassVar[int]
    INVITATION_FIELD_NUMBER: _ClassVar[int]
    CALLS_PEERS_FIELD_NUMBER: _ClassVar[int]
    OUT_OF_REACH_FIELD_NUMBER: _ClassVar[int]
    HAS_PEERS_FIELD_NUMBER: _ClassVar[int]
    HOST_FIELD_NUMBER: _ClassVar[int]
    WAITING_FRACTION_FIELD_NUMBER: _ClassVar[int]
    id: str
    name: str
    task_memory_bytes: int
    flops_per_second: float
    draining: bool
    tasks: int
    share_bytes: int
    takes_blocks: bool
    shared_cores: int
    core_flops_per_second: float
    invitation: _sharing_pb2.Invitation
    calls_peers: bool
    out_of_reach: _containers.RepeatedScalarFieldContainer[str]
    has_peers: bool
    host: Host
    waiting_fraction: float
    def __init__(self, id: _Optional[str] = ..., name: _Optional[str] = ..., task_memory_bytes: _Optional[int] = ..., flops_per_second: _Optional[float] = ..., draining: bool = ..., tasks: _Optional[int] = ..., share_bytes: _Optional[int] = ..., takes_blocks: bool = ..., shared_cores: _Optional[int] = ..., core_flops_per_second: _Optional[float] = ..., invitation: _Optional[_Union[_sharing_pb2.Invitation, _Mapping]] = ..., calls_peers: bool = ..., out_of_reach: _Optional[_Iterable[str]] = ..., has_peers: bool = ..., host: _Optional[_Union[Host, _Mapping]] = ..., waiting_fraction: _Optional[float] = ...) -> None: ...
