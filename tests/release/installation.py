"""Versions of rkrp side by side: the releases, unpacked from git's history, and this checkout.

All use this environment's third-party packages. A process runs the one that its PYTHONPATH names.
"""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from bench import release
from bench.release import ROOT

PROGRAMS = Path(__file__).with_name("programs")


@dataclass(frozen=True)
class Installation:
    root: Path

    def environment(self, **variables):
        """For a process of this version, with none of the caller's own settings."""
        path = release.python_path(self.root)
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("RKRP_")}
        return inherited | {"PYTHONPATH": path} | {name: str(value) for name, value in variables.items()}

    def python(self, *arguments, stdin="", **variables):
        """Run Python to its end."""
        return subprocess.run(
            [sys.executable, "-P", *map(str, arguments)],
            env=self.environment(**variables),
            input=stdin,
            capture_output=True,
            text=True,
            timeout=240,
        )

    def call(self, program, function, *arguments, **variables):
        """Call a function of programs/PROGRAM.py under this version. Arguments and result cross as JSON."""
        done = self.python(
            PROGRAMS / "launch.py", program, function, stdin=json.dumps(arguments), **variables
        )
        assert done.returncode == 0, done.stderr
        answer = json.loads(done.stdout.splitlines()[-1])
        self.assert_owns(answer["sources"])
        return answer["result"]

    def assert_owns(self, sources):
        """The files that a process loaded rkrp from are all this version's."""
        assert sources
        strays = [source for source in sources if not Path(source).resolve().is_relative_to(self.root)]
        assert not strays, f"not from {self.root}: {strays}"


CURRENT = Installation(ROOT)


def unpack_release(folder, version):
    """A release, in an empty folder. Skips the test where there is no history to take it from."""
    if obstacle := release.obstacle(version):
        pytest.skip(obstacle)
    return Installation(release.unpack(folder, version))
