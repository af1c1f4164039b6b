"""The client and the command, in a process from which what Windows lacks is hidden. This is not Windows."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

HIDE = """
# These choose their ways as they load, and have others on Windows.
import asyncio, errno, io, os, select, shutil, signal, socket, subprocess, sys, numpy

kept = {"SIGABRT", "SIGFPE", "SIGILL", "SIGINT", "SIGSEGV", "SIGTERM", "SIG_DFL", "SIG_IGN"}
hidden = {
    signal: [name for name in dir(signal) if name.startswith("SIG") and name not in kept]
    + "alarm pause pthread_kill pthread_sigmask setitimer siginterrupt sigwait".split(),
    os: '''chown fchown lchown fchmod fork forkpty register_at_fork getuid geteuid getgid getegid getpgid
    killpg setsid setpgid nice getpriority setpriority sched_getaffinity sched_setaffinity sysconf statvfs
    uname mkfifo posix_fallocate posix_fadvise pread pwrite getloadavg O_NONBLOCK WNOHANG'''.split(),
    socket: ["AF_UNIX"],
}
room = shutil.disk_usage(".")
shutil.disk_usage = lambda path: room  # Windows has one that needs no statvfs.
pair, family = socket.socketpair, socket.AF_UNIX
socket.socketpair = lambda: pair(family)  # And one that needs no AF_UNIX, which asyncio calls.
for module, names in hidden.items():
    for name in names:
        vars(module).pop(name, None)
sys.modules.update(dict.fromkeys(["fcntl", "grp", "pty", "pwd", "resource", "termios", "tty"]))

def without_devices(function):
    def call(path, *arguments, **options):
        if str(path).startswith(("/dev/std", "/dev/fd", "/proc/", "/sys/")):
            raise FileNotFoundError(errno.ENOENT, "No such file or directory", str(path))
        return function(path, *arguments, **options)
    return call

for module, name in ((os, "stat"), (os, "lstat"), (os, "open"), (io, "open"), (__builtins__, "open")):
    setattr(module, name, without_devices(getattr(module, name)))
"""


def python(script, *arguments, text=""):
    command = [sys.executable, "-c", HIDE + script, *arguments]
    return subprocess.run(command, input=text, capture_output=True, text=True)


def rkrp(arguments, text=""):
    return python("from rkrp.__main__ import run; run()", *arguments.split(), text=text)


def test_status(master):
    done = rkrp("status --json")
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout)["live_workers"] == 8


@pytest.mark.parametrize("flags", ["", "-o /dev/stdout"])
def test_multiply_through_the_standard_streams(master, flags):
    done = rkrp(f"multiply - - -q --report - {flags}", "1 2\n3 4\n")
    assert done.stdout == "7,10\n15,22\n", done.stderr
    assert json.loads(done.stderr)["error"] is None


def test_multiply_over_earlier_files(master):
    np.save("a.npy", [[1, 2], [3, 4]])
    Path("r.json").write_text("earlier")
    done = rkrp("multiply a.npy a.npy -o a.npy --report r.json --timeline t.svg")
    assert done.returncode == 0, done.stderr
    assert np.load("a.npy").tolist() == [[7, 10], [15, 22]]
    assert json.loads(Path("r.json").read_text())["error"] is None


def test_the_client(master):
    done = python("""
import rkrp
with rkrp.Client() as client, client.store([[1, 2]]) as stored:
    print(client.matmul([1, 2], [3, 4]), stored @ [5, 6], asyncio.run(rkrp.AsyncClient().matmul([2], [3])))
try:
    rkrp.LocalCluster()
except rkrp.Error as error:
    print("POSIX" in str(error))
""")
    assert (done.stdout, done.stderr) == ("11 [17] 6\nTrue\n", "")


@pytest.mark.parametrize("arguments", ["worker", "master --workers 127.0.0.1:1", "demo", "multiply a b"])
def test_what_needs_posix_says_so(arguments):
    done = rkrp(arguments)
    assert (done.returncode, done.stdout) == (1, "")
    (line,) = done.stderr.splitlines()
    assert "needs a POSIX system" in line and "--master" in line
