from rkrp_proto.v1 import code_pb2 as _code_pb2
from rkrp_proto.v1 import matrix_pb2 as _matrix_pb2
from rkrp_proto.v1 import report_pb2 as _report_pb2
from rkrp_proto.v1 import sharing_pb2 as _sharing_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class WorkerState(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    WORKER_STATE_UNSPECIFIED: _ClassVar[WorkerState]
    WORKER_STATE_LIVE: _ClassVar[WorkerState]
    WORKER_STATE_SILENT: _ClassVar[WorkerState]
    WORKER_STATE_RESTING: _ClassVar[WorkerState]
    WORKER_STATE_DRAINING: _ClassVar[WorkerState]
    WORKER_STATE_DEAD: _ClassVar[WorkerState]
WORKER_STATE_UNSPECIFIED: WorkerState
WORKER_STATE_LIVE: WorkerState
WORKER_STATE_SILENT: WorkerState
WORKER_STATE_RESTING: WorkerState
WORKER_STATE_DRAINING: WorkerState
WORKER_STATE_DEAD: WorkerState

class MultiplyRequest(_message.Message):
    __slots__ = ("job", "chunk")
    JOB_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    job: Job
    chunk: bytes
    def __init__(self, job: _Optional[_Union[Job, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class Job(_message.Message):
    __slots__ = ("a", "b", "code", "deadline_seconds", "tolerance", "progress", "progress_changes", "product_offset", "product_in_windows", "keep", "name", "await_commit")
    A_FIELD_NUMBER: _ClassVar[int]
    B_FIELD_NUMBER: _ClassVar[int]
    CODE_FIELD_NUMBER: _ClassVar[int]
    DEADLINE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    TOLERANCE_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_CHANGES_FIELD_NUMBER: _ClassVar[int]
    PRODUCT_OFFSET_FIELD_NUMBER: _ClassVar[int]
    PRODUCT_IN_WINDOWS_FIELD_NUMBER: _ClassVar[int]
    KEEP_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    AWAIT_COMMIT_FIELD_NUMBER: _ClassVar[int]
    a: _matrix_pb2.Matrix
    b: _matrix_pb2.Matrix
    code: _code_pb2.Code
    deadline_seconds: float
    tolerance: float
    progress: bool
    progress_changes: bool
    product_offset: int
    product_in_windows: bool
    keep: bool
    name: str
    await_commit: bool
    def __init__(self, a: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ..., b: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ..., code: _Optional[_Union[_code_pb2.Code, _Mapping]] = ..., deadline_seconds: _Optional[float] = ..., tolerance: _Optional[float] = ..., progress: bool = ..., progress_changes: bool = ..., product_offset: _Optional[int] = ..., product_in_windows: bool = ..., keep: bool = ..., name: _Optional[str] = ..., await_commit: bool = ...) -> None: ...

class GetPlanRequest(_message.Message):
    __slots__ = ("job", "a_bits", "b_bits")
    JOB_FIELD_NUMBER: _ClassVar[int]
    A_BITS_FIELD_NUMBER: _ClassVar[int]
    B_BITS_FIELD_NUMBER: _ClassVar[int]
    job: Job
    a_bits: int
    b_bits: int
    def __init__(self, job: _Optional[_Union[Job, _Mapping]] = ..., a_bits: _Optional[int] = ..., b_bits: _Optional[int] = ...) -> None: ...

class GetPlanResponse(_message.Message):
    __slots__ = ("plan",)
    PLAN_FIELD_NUMBER: _ClassVar[int]
    plan: _report_pb2.Plan
    def __init__(self, plan: _Optional[_Union[_report_pb2.Plan, _Mapping]] = ...) -> None: ...

class MultiplyResponse(_message.Message):
    __slots__ = ("progress", "product", "chunk", "window", "stored", "report")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    PRODUCT_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    WINDOW_FIELD_NUMBER: _ClassVar[int]
    STORED_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    progress: _report_pb2.Progress
    product: _matrix_pb2.Matrix
    chunk: bytes
    window: Window
    stored: StoredMatrix
    report: _report_pb2.Report
    def __init__(self, progress: _Optional[_Union[_report_pb2.Progress, _Mapping]] = ..., product: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ..., chunk: _Optional[bytes] = ..., window: _Optional[_Union[Window, _Mapping]] = ..., stored: _Optional[_Union[StoredMatrix, _Mapping]] = ..., report: _Optional[_Union[_report_pb2.Report, _Mapping]] = ...) -> None: ...

class Window(_message.Message):
    __slots__ = ("row", "col", "rows", "cols")
    ROW_FIELD_NUMBER: _ClassVar[int]
    COL_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    COLS_FIELD_NUMBER: _ClassVar[int]
    row: int
    col: int
    rows: int
    cols: int
    def __init__(self, row: _Optional[int] = ..., col: _Optional[int] = ..., rows: _Optional[int] = ..., cols: _Optional[int] = ...) -> None: ...

class StoreRequest(_message.Message):
    __slots__ = ("header", "chunk")
    HEADER_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    header: StoreHeader
    chunk: bytes
    def __init__(self, header: _Optional[_Union[StoreHeader, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class StoreHeader(_message.Message):
    __slots__ = ("a", "code", "deadline_seconds", "name", "await_commit")
    A_FIELD_NUMBER: _ClassVar[int]
    CODE_FIELD_NUMBER: _ClassVar[int]
    DEADLINE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    AWAIT_COMMIT_FIELD_NUMBER: _ClassVar[int]
    a: _matrix_pb2.Matrix
    code: _code_pb2.Code
    deadline_seconds: float
    name: str
    await_commit: bool
    def __init__(self, a: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ..., code: _Optional[_Union[_code_pb2.Code, _Mapping]] = ..., deadline_seconds: _Optional[float] = ..., name: _Optional[str] = ..., await_commit: bool = ...) -> None: ...

class StoreResponse(_message.Message):
    __slots__ = ("stored",)
    STORED_FIELD_NUMBER: _ClassVar[int]
    stored: StoredMatrix
    def __init__(self, stored: _Optional[_Union[StoredMatrix, _Mapping]] = ...) -> None: ...

class StoredMatrix(_message.Message):
    __slots__ = ("id", "rows", "cols", "dtype", "code", "holders", "size_bytes", "name", "durable", "transposed_holders", "share_bytes", "nonzeros", "pending", "replaces_id")
    ID_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    COLS_FIELD_NUMBER: _ClassVar[int]
    DTYPE_FIELD_NUMBER: _ClassVar[int]
    CODE_FIELD_NUMBER: _ClassVar[int]
    HOLDERS_FIELD_NUMBER: _ClassVar[int]
    SIZE_BYTES_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    DURABLE_FIELD_NUMBER: _ClassVar[int]
    TRANSPOSED_HOLDERS_FIELD_NUMBER: _ClassVar[int]
    SHARE_BYTES_FIELD_NUMBER: _ClassVar[int]
    NONZEROS_FIELD_NUMBER: _ClassVar[int]
    PENDING_FIELD_NUMBER: _ClassVar[int]
    REPLACES_ID_FIELD_NUMBER: _ClassVar[int]
    id: str
    rows: int
    cols: int
    dtype: _matrix_pb2.Dtype
    code: _code_pb2.Code
    holders: _containers.RepeatedScalarFieldContainer[str]
    size_bytes: int
    name: str
    durable: bool
    transposed_holders: _containers.RepeatedScalarFieldContainer[str]
    share_bytes: int
    nonzeros: int
    pending: bool
    replaces_id: str
    def __init__(self, id: _Optional[str] = ..., rows: _Optional[int] = ..., cols: _Optional[int] = ..., dtype: _Optional[_Union[_matrix_pb2.Dtype, str]] = ..., code: _Optional[_Union[_code_pb2.Code, _Mapping]] = ..., holders: _Optional[_Iterable[str]] = ..., size_bytes: _Optional[int] = ..., name: _Optional[str] = ..., durable: bool = ..., transposed_holders: _Optional[_Iterable[str]] = ..., share_bytes: _Optional[int] = ..., nonzeros: _Optional[int] = ..., pending: bool = ..., replaces_id: _Optional[str] = ...) -> None: ...

class CommitRequest(_message.Message):
    __slots__ = ("name", "id")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    name: str
    id: str
    def __init__(self, name: _Optional[str] = ..., id: _Optional[str] = ...) -> None: ...

class CommitResponse(_message.Message):
    __slots__ = ("current_id",)
    CURRENT_ID_FIELD_NUMBER: _ClassVar[int]
    current_id: str
    def __init__(self, current_id: _Optional[str] = ...) -> None: ...

class OpenRequest(_message.Message):
    __slots__ = ("name",)
    NAME_FIELD_NUMBER: _ClassVar[int]
    name: str
    def __init__(self, name: _Optional[str] = ...) -> None: ...

class OpenResponse(_message.Message):
    __slots__ = ("stored",)
    STORED_FIELD_NUMBER: _ClassVar[int]
    stored: StoredMatrix
    def __init__(self, stored: _Optional[_Union[StoredMatrix, _Mapping]] = ...) -> None: ...

class ReadRequest(_message.Message):
    __slots__ = ("id",)
    ID_FIELD_NUMBER: _ClassVar[int]
    id: str
    def __init__(self, id: _Optional[str] = ...) -> None: ...

class ReadResponse(_message.Message):
    __slots__ = ("matrix", "chunk")
    MATRIX_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    matrix: _matrix_pb2.Matrix
    chunk: bytes
    def __init__(self, matrix: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class DeleteRequest(_message.Message):
    __slots__ = ("name", "id")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    name: str
    id: str
    def __init__(self, name: _Optional[str] = ..., id: _Optional[str] = ...) -> None: ...

class DeleteResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ReleaseRequest(_message.Message):
    __slots__ = ("id",)
    ID_FIELD_NUMBER: _ClassVar[int]
    id: str
    def __init__(self, id: _Optional[str] = ...) -> None: ...

class ReleaseResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class GetStatusRequest(_message.Message):
    __slots__ = ("invite", "omit_matrices")
    INVITE_FIELD_NUMBER: _ClassVar[int]
    OMIT_MATRICES_FIELD_NUMBER: _ClassVar[int]
    invite: bool
    omit_matrices: bool
    def __init__(self, invite: bool = ..., omit_matrices: bool = ...) -> None: ...

class StreamStatusRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class StreamStatusResponse(_message.Message):
    __slots__ = ("part",)
    PART_FIELD_NUMBER: _ClassVar[int]
    part: GetStatusResponse
    def __init__(self, part: _Optional[_Union[GetStatusResponse, _Mapping]] = ...) -> None: ...

class GetStatusResponse(_message.Message):
    __slots__ = ("workers", "unreachable", "jobs_running", "jobs_queued", "stored", "link_bytes_per_second", "revision", "invitation", "damaged", "truncated", "unchecked")
    WORKERS_FIELD_NUMBER: _ClassVar[int]
    UNREACHABLE_FIELD_NUMBER: _ClassVar[int]
    JOBS_RUNNING_FIELD_NUMBER: _ClassVar[int]
    JOBS_QUEUED_FIELD_NUMBER: _ClassVar[int]
    STORED_FIELD_NUMBER: _ClassVar[int]
    LINK_BYTES_PER_SECOND_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    INVITATION_FIELD_NUMBER: _ClassVar[int]
    DAMAGED_FIELD_NUMBER: _ClassVar[int]
    TRUNCATED_FIELD_NUMBER: _ClassVar[int]
    UNCHECKED_FIELD_NUMBER: _ClassVar[int]
    workers: _containers.RepeatedCompositeFieldContainer[WorkerStatus]
    unreachable: _containers.RepeatedScalarFieldContainer[str]
    jobs_running: int
    jobs_queued: int
    stored: _containers.RepeatedCompositeFieldContainer[StoredMatrix]
    link_bytes_per_second: float
    revision: int
    invitation: _sharing_pb2.Invitation
    damaged: _containers.RepeatedScalarFieldContainer[str]
    truncated: bool
    unchecked: int
    def __init__(self, workers: _Optional[_Iterable[_Union[WorkerStatus, _Mapping]]] = ..., unreachable: _Optional[_Iterable[str]] = ..., jobs_running: _Optional[int] = ..., jobs_queued: _Optional[int] = ..., stored: _Optional[_Iterable[_Union[StoredMatrix, _Mapping]]] = ..., link_bytes_per_second: _Optional[float] = ..., revision: _Optional[int] = ..., invitation: _Optional[_Union[_sharing_pb2.Invitation, _Mapping]] = ..., damaged: _Optional[_Iterable[str]] = ..., truncated: bool = ..., unchecked: _Optional[int] = ...) -> None: ...

class WorkerStatus(_message.Message):
    __slots__ = ("name", "id", "address", "state", "flops_per_second", "running", "won", "lost", "failed", "rejected", "road")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    FLOPS_PER_SECOND_FIELD_NUMBER: _ClassVar[int]
    RUNNING_FIELD_NUMBER: _ClassVar[int]
    WON_FIELD_NUMBER: _ClassVar[int]
    LOST_FIELD_NUMBER: _ClassVar[int]
    FAILED_FIELD_NUMBER: _ClassVar[int]
    REJECTED_FIELD_NUMBER: _ClassVar[int]
    ROAD_FIELD_NUMBER: _ClassVar[int]
    name: str
    id: str
    address: str
    state: WorkerState
    flops_per_second: float
    running: int
    won: int
    lost: int
    failed: int
    rejected: int
    road: str
    def __init__(self, name: _Optional[str] = ..., id: _Optional[str] = ..., address: _Optional[str] = ..., state: _Optional[_Union[WorkerState, str]] = ..., flops_per_second: _Optional[float] = ..., running: _Optional[int] = ..., won: _Optional[int] = ..., lost: _Optional[int] = ..., failed: _Optional[int] = ..., rejected: _Optional[int] = ..., road: _Optional[str] = ...) -> None: ...
