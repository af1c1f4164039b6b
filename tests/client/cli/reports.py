"""Made-up reports, for cases that a real race gives only by chance."""

import rkrp


def task(worker, start=1.0, end=2.0, fate="won", **fields):
    usual = {"group": 0, "index": 0, "raw": True, "refill": False, "late": False, "error": ""}
    times = {"started_seconds": start, "ended_seconds": end, "sent_fraction": 0.5}
    return rkrp.TaskReport(worker=worker, fate=fate, **usual | times | fields)


def plan(m=2, n=3, parity=2, slices=1):
    return rkrp.Plan(rkrp.Code(m=m, n=n, parity=parity), m, n, parity, slices)


def report(tasks, **fields):
    times = {"queue_seconds": 0, "upload_seconds": 1, "race_seconds": 4, "download_seconds": 1}
    accuracy = {"recovered_blocks": 2, "error_estimate": 1e-14, "condition_number": 5, "tolerance": 1e-12}
    traffic = {f"bytes_{way}_{peer}": 1000 for way in ("from", "to") for peer in ("client", "workers")}
    usual = {"job_id": "job", "plan": plan(), "check_seconds": 0, **times, **accuracy, **traffic}
    return rkrp.Report(tasks=tuple(tasks), **usual | fields)
