"""A job with more tasks than one message can tell of."""

import pytest

import rkrp
from rkrp_master.service import replies
from rkrp_proto.v1 import report_pb2 as pb

TASKS = [
    pb.TaskReport(index=index, worker="w" * 80, fate="FATE_FAILED", error="e" * 300)
    for index in range(12_000)
]


def test_a_report_says_how_many_tasks_it_leaves_out():
    assert pb.Report(tasks=TASKS).ByteSize() > 4 << 20
    report = replies.shortened(pb.Report(tasks=TASKS))
    assert 3 << 20 < report.ByteSize() < 4 << 20
    assert len(report.tasks) + rkrp.Report.from_proto(report).tasks_omitted == len(TASKS)


@pytest.mark.parametrize("changes", [True, False])
def test_progress_is_spread_over_messages_if_it_tells_of_changes(changes):
    positions, tasks = range(len(TASKS)) if changes else (), ()
    for message in replies.split(pb.Progress(phase="PHASE_RACE", tasks=TASKS, positions=positions)):
        assert message.ByteSize() < 4 << 20
        tasks = rkrp.Progress.from_proto(message, tasks).tasks
    assert [task.index for task in tasks] == list(range(len(tasks)))
    assert (len(tasks) == len(TASKS)) == changes
