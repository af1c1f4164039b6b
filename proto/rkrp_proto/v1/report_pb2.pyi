from rkrp_proto.v1 import code_pb2 as _code_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Fate(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    FATE_UNSPECIFIED: _ClassVar[Fate]
    FATE_RUNNING: _ClassVar[Fate]
    FATE_WON: _ClassVar[Fate]
    FATE_CANCELLED: _ClassVar[Fate]
    FATE_FAILED: _ClassVar[Fate]
    FATE_REJECTED: _ClassVar[Fate]

class Phase(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    PHASE_UNSPECIFIED: _ClassVar[Phase]
    PHASE_QUEUE: _ClassVar[Phase]
    PHASE_UPLOAD: _ClassVar[Phase]
    PHASE_RACE: _ClassVar[Phase]
    PHASE_DOWNLOAD: _ClassVar[Phase]
FATE_UNSPECIFIED: Fate
FATE_RUNNING: Fate
FATE_WON: Fate
FATE_CANCELLED: Fate
FATE_FAILED: Fate
FATE_REJECTED: Fate
PHASE_UNSPECIFIED: Phase
PHASE_QUEUE: Phase
PHASE_UPLOAD: Phase
PHASE_RACE: Phase
PHASE_DOWNLOAD: Phase

class Report(_message.Message):
    __slots__ = ("job_id", "plan", "tasks", "recovered_blocks", "error_estimate", "condition_number", "tolerance", "queue_seconds", "upload_seconds", "race_seconds", "download_seconds", "check_seconds", "bytes_from_client", "bytes_to_workers", "bytes_from_workers", "bytes_to_client", "shared_bytes_with_client", "shared_bytes_with_workers", "bytes_between_workers", "tasks_omitted")
    JOB_ID_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    TASKS_FIELD_NUMBER: _ClassVar[int]
    RECOVERED_BLOCKS_FIELD_NUMBER: _ClassVar[int]
    ERROR_ESTIMATE_FIELD_NUMBER: _ClassVar[int]
    CONDITION_NUMBER_FIELD_NUMBER: _ClassVar[int]
    TOLERANCE_FIELD_NUMBER: _ClassVar[int]
    QUEUE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_SECONDS_FIELD_NUMBER: _ClassVar[int]
    RACE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    DOWNLOAD_SECONDS_FIELD_NUMBER: _ClassVar[int]
    CHECK_SECONDS_FIELD_NUMBER: _ClassVar[int]
    BYTES_FROM_CLIENT_FIELD_NUMBER: _ClassVar[int]
    BYTES_TO_WORKERS_FIELD_NUMBER: _ClassVar[int]
    BYTES_FROM_WORKERS_FIELD_NUMBER: _ClassVar[int]
    BYTES_TO_CLIENT_FIELD_NUMBER: _ClassVar[int]
    SHARED_BYTES_WITH_CLIENT_FIELD_NUMBER: _ClassVar[int]
    SHARED_BYTES_WITH_WORKERS_FIELD_NUMBER: _ClassVar[int]
    BYTES_BETWEEN_WORKERS_FIELD_NUMBER: _ClassVar[int]
    TASKS_OMITTED_FIELD_NUMBER: _ClassVar[int]
    job_id: str
    plan: Plan
    tasks: _containers.RepeatedCompositeFieldContainer[TaskReport]
    recovered_blocks: int
    error_estimate: float
    condition_number: float
    tolerance: float
    queue_seconds: float
    upload_seconds: float
    race_seconds: float
    download_seconds: float
    check_seconds: float
    bytes_from_client: int
    bytes_to_workers: int
    bytes_from_workers: int
    bytes_to_client: int
    shared_bytes_with_client: int
    shared_bytes_with_workers: int
    bytes_between_workers: int
    tasks_omitted: int
    def __init__(self, job_id: _Optional[str] = ..., plan: _Optional[_Union[Plan, _Mapping]] = ..., tasks: _Optional[_Iterable[_Union[TaskReport, _Mapping]]] = ..., recovered_blocks: _Optional[int] = ..., error_estimate: _Optional[float] = ..., condition_number: _Optional[float] = ..., tolerance: _Optional[float] = ..., queue_seconds: _Optional[float] = ..., upload_seconds: _Optional[float] = ..., race_seconds: _Optional[float] = ..., download_seconds: _Optional[float] = ..., check_seconds: _Optional[float] = ..., bytes_from_client: _Optional[int] = ..., bytes_to_workers: _Optional[int] = ..., bytes_from_workers: _Optional[int] = ..., bytes_to_client: _Optional[int] = ..., shared_bytes_with_client: _Optional[int] = ..., shared_bytes_with_workers: _Optional[int] = ..., bytes_between_workers: _Optional[int] = ..., tasks_omitted: _Optional[int] = ...) -> None: ...

class Plan(_message.Message):
    __slots__ = ("code", "slices", "tiled", "symmetric", "expected_seconds", "expected_bytes", "products")
    CODE_FIELD_NUMBER: _ClassVar[int]
    SLICES_FIELD_NUMBER: _ClassVar[int]
    TILED_FIELD_NUMBER: _ClassVar[int]
    SYMMETRIC_FIELD_NUMBER: _ClassVar[int]
    EXPECTED_SECONDS_FIELD_NUMBER: _ClassVar[int]
    EXPECTED_BYTES_FIELD_NUMBER: _ClassVar[int]
    PRODUCTS_FIELD_NUMBER: _ClassVar[int]
    code: _code_pb2.Code
    slices: int
    tiled: bool
    symmetric: bool
    expected_seconds: float
    expected_bytes: int
    products: int
    def __init__(self, code: _Optional[_Union[_code_pb2.Code, _Mapping]] = ..., slices: _Optional[int] = ..., tiled: bool = ..., symmetric: bool = ..., expected_seconds: _Optional[float] = ..., expected_bytes: _Optional[int] = ..., products: _Optional[int] = ...) -> None: ...

class TaskReport(_message.Message):
    __slots__ = ("group", "index", "raw", "refill", "worker", "started_seconds", "ended_seconds", "fate", "late", "error", "sent_fraction")
    GROUP_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    RAW_FIELD_NUMBER: _ClassVar[int]
    REFILL_FIELD_NUMBER: _ClassVar[int]
    WORKER_FIELD_NUMBER: _ClassVar[int]
    STARTED_SECONDS_FIELD_NUMBER: _ClassVar[int]
    ENDED_SECONDS_FIELD_NUMBER: _ClassVar[int]
    FATE_FIELD_NUMBER: _ClassVar[int]
    LATE_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    SENT_FRACTION_FIELD_NUMBER: _ClassVar[int]
    group: int
    index: int
    raw: bool
    refill: bool
    worker: str
    started_seconds: float
    ended_seconds: float
    fate: Fate
    late: bool
    error: str
    sent_fraction: float
    def __init__(self, group: _Optional[int] = ..., index: _Optional[int] = ..., raw: bool = ..., refill: bool = ..., worker: _Optional[str] = ..., started_seconds: _Optional[float] = ..., ended_seconds: _Optional[float] = ..., fate: _Optional[_Union[Fate, str]] = ..., late: bool = ..., error: _Optional[str] = ..., sent_fraction: _Optional[float] = ...) -> None: ...

class Progress(_message.Message):
    __slots__ = ("job_id", "phase", "elapsed_seconds", "plan", "tasks", "positions")
    JOB_ID_FIELD_NUMBER: _ClassVar[int]
    PHASE_FIELD_NUMBER: _ClassVar[int]
    ELAPSED_SECONDS_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    TASKS_FIELD_NUMBER: _ClassVar[int]
    POSITIONS_FIELD_NUMBER: _ClassVar[int]
    job_id: str
    phase: Phase
    elapsed_seconds: float
    plan: Plan
    tasks: _containers.RepeatedCompositeFieldContainer[TaskReport]
    positions: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, job_id: _Optional[str] = ..., phase: _Optional[_Union[Phase, str]] = ..., elapsed_seconds: _Optional[float] = ..., plan: _Optional[_Union[Plan, _Mapping]] = ..., tasks: _Optional[_Iterable[_Union[TaskReport, _Mapping]]] = ..., positions: _Optional[_Iterable[int]] = ...) -> None: ...
