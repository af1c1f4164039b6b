"""Limits from the environment, and from control groups laid out as Docker, systemd and Slurm leave them."""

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


@pytest.fixture(autouse=True)
def no_allocation(monkeypatch):
    for name in [name for name in os.environ if name.startswith("SLURM_") or name.endswith("_THREADS")]:
        monkeypatch.delenv(name)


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


def test_groups_are_told_apart_by_their_folders(lay_out):
    files = {"pod/memory.max": 4 * GIB, "pod/a/memory.max": GIB, "pod/b/memory.max": GIB}
    one, other = (set(machine.memory_limits(lay_out(V2, f"0::/pod/{name}", files))) for name in "ab")
    assert {size for _, size in one ^ other} == {GIB}
    assert 4 * GIB in {size for _, size in one & other}


@pytest.mark.parametrize(
    ("variables", "cores", "mebibytes"),
    [
        ({"CPUS_ON_NODE": "6", "MEM_PER_NODE": "500"}, 6, 500),
        ({"CPUS_ON_NODE": "6", "CPUS_PER_TASK": "2", "MEM_PER_CPU": "100"}, 2, 600),
        ({"CPUS_PER_TASK": "2", "MEM_PER_NODE": "0", "MEM_PER_CPU": "100"}, 2, 200),
        ({"CPUS_ON_NODE": "128", "MEM_PER_NODE": "0"}, 64, 1024),
        ({"CPUS_ON_NODE": "4(x2)", "CPUS_PER_TASK": "", "MEM_PER_NODE": "-1"}, 64, 1024),
    ],
)
def test_slurms_allocation_holds_where_nothing_enforces_it(lay_out, monkeypatch, variables, cores, mebibytes):
    root = lay_out(V2, "0::/", {"memory.max": GIB})
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (machine.cores(root), machine.memory_bytes(root)) == (cores, mebibytes << 20)


@pytest.mark.parametrize(
    ("variables", "threads"),
    [
        ({}, 8),
        ({"OMP": "3"}, 3),
        ({"OMP": " 4,2"}, 4),
        ({"MKL": "2"}, 2),
        ({"OMP": "1", "OPENBLAS": "5"}, 5),
        ({"OPENBLAS": "100"}, 8),
        *(({"OPENBLAS": bad, "OMP": "3"}, 3) for bad in ("", "0", "-2", "1.5", "many", "²", "9" * 5000)),
    ],
)
def test_the_environment_can_ask_for_fewer_threads(monkeypatch, variables, threads):
    for name, value in variables.items():
        monkeypatch.setenv(f"{name}_NUM_THREADS", value)
    assert machine.threads(8) == threads
