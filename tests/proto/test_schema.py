import dataclasses

import numpy as np
import pytest

import rkrp
from rkrp_codes import rounding
from rkrp_codes.code import COEFFICIENTS, SCHEMES
from rkrp_proto import dtypes
from rkrp_proto.v1 import code_pb2, report_pb2
from rkrp_runtime.code_messages import code_from_proto, code_to_proto
from rkrp_worker import accumulator


def names(kind):
    return {field.name for field in dataclasses.fields(kind)}


@pytest.mark.parametrize(
    ("kind", "message"),
    [(rkrp.Code, code_pb2.Code), (rkrp.Report, report_pb2.Report), (rkrp.TaskReport, report_pb2.TaskReport)],
)
def test_a_class_has_the_fields_of_its_message(kind, message):
    assert names(kind) == set(message.DESCRIPTOR.fields_by_name)


@pytest.mark.parametrize(
    ("choices", "enum"), [(SCHEMES, code_pb2.Scheme), (COEFFICIENTS, code_pb2.Coefficients)]
)
def test_the_choices_are_those_of_the_schema(choices, enum):
    assert [name.partition("_")[2].lower() for name in enum.keys()] == ["unspecified", *choices]  # noqa: SIM118


@pytest.mark.parametrize(
    "code",
    [rkrp.Code(), rkrp.Code(parity=0, refill=False), rkrp.Code("orthopoly", 2, 3, 4, 2**64 - 1, "gaussian")],
)
def test_a_code_survives_the_wire(code):
    assert code_from_proto(code_pb2.Code.FromString(code_to_proto(code).SerializeToString())) == code


def test_an_empty_message_is_the_default_code():
    assert code_from_proto(code_pb2.Code()) == rkrp.Code("systematic", None, None, None, 0, "tuned", True)


@pytest.mark.parametrize(
    "fields",
    [
        {"m": 0},
        {"n": -1},
        {"parity": -1},
        {"m": 2.5},
        {"m": True},
        {"scheme": "rs"},
        {"seed": -1},
        {"refill": "no"},
    ],
)
def test_an_impossible_code_names_its_field(fields):
    with pytest.raises(ValueError, match=f"^{next(iter(fields))} must") as caught:
        rkrp.Code(**fields)
    assert isinstance(caught.value, rkrp.Error)


def test_the_schema_has_every_common_numpy_type():
    assert {np.dtype(code).name for code in "?bBhHiIqQefdFD"} == dtypes.NAMES


def test_the_worker_sums_as_the_error_model_assumes():
    assert accumulator.RUN_DEPTH == rounding.RUN_DEPTH
    assert accumulator.RUNS_IN_ONE_LEVEL == rounding.RUNS_IN_ONE_LEVEL
