"""Limits of control groups, read from file trees laid out as Docker, systemd and Slurm leave them."""

import os

import pytest

from rkrp_runtime import machine

GIB = 1 << 30
V2 = "30 23 0:26 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw\n"
V1 = (
    "31 23 0:27 {top} /sys/fs/cgroup/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct\n"
    "32 23 0:28 {top} /sys/fs/cgroup/memory rw shared:10 - cgroup cgroup rw,memory\n"
)
LAYOUTS = {
    "a container's root": (V2, "0::/", {"cpu.max": "100000 100000", "memory.max": GIB}),
    "a systemd unit": (
        V2,
        "0::/system.slice/rkrp.service",
        {"system.slice/rkrp.service/cpu.max": "150000 100000", "system.slice/rkrp.service/memory.high": GIB},
    ),
    "a Slurm step, limited above itself": (
        V2,
        "0::/job_7/step_0/task_0",
        {
            "job_7/cpu.max": "50000 100000",
            "job_7/memory.max": GIB,
            "job_7/step_0/memory.max": 2 * GIB,
            "job_7/step_0/task_0/cpu.max": "max 100000",
            "job_7/step_0/task_0/memory.max": "max",
        },
    ),
    "version 1, nested": (
        V1.format(top="/"),
        "4:cpu,cpuacct:/slurm/job_7\n5:memory:/slurm/job_7",
        {
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/slurm/cpu.cfs_quota_us": 100000,
            "cpu,cpuacct/slurm/cpu.cfs_period_us": 100000,
            "memory/slurm/job_7/memory.limit_in_bytes": GIB,
        },
    ),
    "version 1, in a container": (
        V1.format(top="/docker/abc"),
        "4:cpu,cpuacct:/docker/abc\n5:memory:/docker/abc",
        {
            "cpu,cpuacct/cpu.cfs_quota_us": 100000,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "memory/memory.stat": f"cache 0\nhierarchical_memory_limit {GIB}",
        },
    ),
}


@pytest.fixture
def lay_out(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _pid: range(64), raising=False)

    def lay_out(mounts, groups, files):
        named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in (named | {"proc/self/mountinfo": mounts, "proc/self/cgroup": groups}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return tmp_path

    return lay_out


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_the_tightest_limit_on_the_way_to_the_root_holds(lay_out, layout):
    root = lay_out(*layout)
    assert (machine.cores(root), machine.memory_bytes(root)) == (1, GIB)


def test_a_siblings_limit_is_not_ours(lay_out):
    root = lay_out(V2, "0::/ours", {"theirs/cpu.max": "100000 100000", "theirs/memory.max": GIB})
    assert machine.cores(root) == 64
    assert machine.memory_bytes(root) == os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
