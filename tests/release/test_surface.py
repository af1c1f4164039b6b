"""Each release's names, arguments, flags and schema are all still here.

Each comparison is also tried on edited copies of 0.1.0, to show what it refuses and what it allows.
"""

import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

from tests.release import breaks
from tests.release.installation import CURRENT, unpack_release


@cache
def names_of(release):
    return release.call("names", "survey")


@cache
def commands_of(version):
    return version.call("commands", "describe")


def broken_names(release, version):
    old = names_of(release)
    return set(breaks.of_names(old, version.call("names", "describe", list(old))))


def broken_flags(release, version):
    return set(breaks.of_commands(commands_of(release), commands_of(version)))


def broken_schema(release, version):
    buf = shutil.which("buf", path=Path(sys.executable).parent) or pytest.skip("buf-bin is not installed")
    # The rules are named here, so that no change to buf.yaml can loosen them.
    rules = '{"version": "v2", "breaking": {"use": ["FILE"]}}'
    command = [buf, "breaking", "--against", release.root / "proto", "--config", rules]
    done = subprocess.run(command, cwd=version.root / "proto", capture_output=True, text=True)
    assert done.returncode == (100 if done.stdout else 0), done.stderr
    return done.stdout


def test_python_names_and_arguments_are_kept(release):
    assert broken_names(release, CURRENT) == set()


def test_what_came_after_the_first_release_is_held_too(first_release, last_release):
    added = {"rkrp.ray:matmul", "rkrp:Client.plan", "rkrp:StoredMatrix.__rmatmul__"}
    assert added <= names_of(last_release).keys() - names_of(first_release).keys()


def test_commands_flags_and_their_variables_are_kept(release):
    assert broken_flags(release, CURRENT) == set()


def test_the_schema_is_kept(release):
    assert broken_schema(release, CURRENT) == ""


def edited_release(folder, edits):
    version = unpack_release(folder, "0.1.0")
    for name, before, after in edits:
        text = (folder / name).read_text()
        assert before in text, (name, before)
        (folder / name).write_text(text.replace(before, after))
    return version


CLIENT, REPORT, SERVERS = "client/rkrp/client.py", "client/rkrp/report.py", "client/rkrp/cli/servers.py"
PROCESSES, SAVING = "client/rkrp/processes.py", "client/rkrp/files/saving.py"
SCHEMA = "proto/rkrp_proto/v1/report.proto"

NAME_BREAKS = {
    "rkrp:load is gone": ("client/rkrp/__init__.py", '["load", "save"]', '["save"]'),
    "rkrp.timeline:svg is gone": ("client/rkrp/timeline.py", "def svg(", "def text("),
    "rkrp:LocalCluster.master.thaw is gone": (PROCESSES, "def thaw", "def resume"),
    "rkrp:StoredMatrix.dtype is gone": ("client/rkrp/stored.py", "self.dtype", "self.type"),
    "rkrp:StoredMatrix.__matmul__ is gone": ("client/rkrp/stored.py", "__matmul__", "times"),
    "rkrp:Client.matmul lost the argument out": (CLIENT, "    out: Array | None\n", ""),
    "rkrp:AsyncClient lost the argument tls_key": (CLIENT, "tls_key", "key"),
    "rkrp:Client changed the default of retry": (CLIENT, "retry: bool = True", "retry: bool = False"),
    "rkrp:Client.wait_for_workers now demands deadline": (CLIENT, "float | None = 60.0", "float"),
    "rkrp:save moved the argument array": (SAVING, "def save(path: StrPath,", "def save(path, *,"),
    "rkrp.files:write_csv no longer takes stream by name": (SAVING, "csv(stream: IO[str],", "csv(stream, /,"),
    "rkrp:AsyncClient.close was to be awaited and is a plain function": (
        "client/rkrp/aio.py",
        "async def close",
        "def close(self): ...\n    async def aclose",
    ),
    "rkrp:Plan has its fields in another order": (REPORT, "m: int\n    n: int", "n: int\n    m: int"),
    "rkrp:Result was ['product', 'report'] and is ['product', 'report', 'more']": (
        REPORT,
        "    report: Report\n",
        "    report: Report\n    more: int = 0\n",
    ),
    "rkrp.report:Fate lost won": (REPORT, '"running", "won",', '"running",'),
    "rkrp:DeadlineError lost TimeoutError": ("codes/rkrp_codes/errors.py", ", TimeoutError)", ")"),
    "rkrp_proto.v1.master_pb2_grpc:MasterService is gone": (
        "proto/rkrp_proto/v1/master_pb2_grpc.py",
        "class MasterService(",
        "class Master(",
    ),
}
FLAG_BREAKS = {
    "rkrp demo is gone": ("client/rkrp/cli/__init__.py", "in (demo, ", "in ("),
    "rkrp multiply -q is gone": ("client/rkrp/cli/multiply.py", '"-q", ', ""),
    "rkrp multiply --columns-a is gone": ("client/rkrp/cli/reading.py", '"-a", ', ""),
    "rkrp master --max-jobs changed its default from 16 to 8": (SERVERS, "default=16", "default=8"),
    "rkrp master --spool no longer reads RKRP_SPOOL": ("client/rkrp/cli/options.py", '"RKRP_" +', '"X_" +'),
    "rkrp worker --log-level no longer takes debug": (SERVERS, '"debug", ', ""),
    "rkrp worker --max-queue has a narrower range": (SERVERS, "min=0", "min=1"),
    "rkrp status now demands --wait-for": ("client/rkrp/cli/status.py", 'metavar="N"', "required=True"),
}
ADDITIONS = [
    (CLIENT, "        retry: bool = True,\n", "        colour: str = '',\n        retry: bool = True,\n"),
    (CLIENT, "count: int, *, deadline", "count: int = 1, deadline"),
    (CLIENT, "    def close(", "    def plan(self): ...\n\n    def close("),
    (REPORT, "    download_bytes: int = 0\n", "    download_bytes: int = 0\n    more: int = 0\n"),
    (REPORT, '"running", "won",', '"running", "parked", "won",'),
    (PROCESSES, "self, name: str, arguments", "self, label: str, arguments"),
    (PROCESSES, "self.name = name", "self.name = label"),
    ("client/rkrp/stored.py", "described: StoredStatus)", "described: StoredStatus, /)"),
    (SERVERS, '"debug", ', '"trace", "debug", '),
    ("client/rkrp/cli/status.py", "@interruptible()", '@click.option("--watch")\n@interruptible()'),
    (SCHEMA, "message Report {", "message Report {\n  string more = 99;"),
]


def test_breaks_are_noticed(first_release, tmp_path):
    edits = [*NAME_BREAKS.values(), *FLAG_BREAKS.values(), (SCHEMA, " recovered_blocks =", " recovered =")]
    version = edited_release(tmp_path, edits)
    assert NAME_BREAKS.keys() - broken_names(first_release, version) == set()
    assert FLAG_BREAKS.keys() - broken_flags(first_release, version) == set()
    assert "recovered_blocks" in broken_schema(first_release, version)


def test_additions_and_private_changes_pass(first_release, tmp_path):
    version = edited_release(tmp_path, ADDITIONS)
    for broken in (broken_names, broken_flags, broken_schema):
        assert not broken(first_release, version)
