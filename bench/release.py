"""The last release, unpacked from git's history, to measure and to test against."""

import os
import subprocess
import tomllib
from pathlib import Path

RELEASE = "e9f4c6a17741f4207356a6eb4914f8c87f43472f"
ROOT = Path(__file__).resolve().parent.parent


def obstacle() -> str | None:
    """Why there is no history to take it from, if so."""
    if not (ROOT / ".git").exists():
        return f"release {RELEASE[:7]} comes from git's history, and this is not a clone"
    absent = _git("cat-file", "-e", RELEASE).returncode
    if absent and _git("rev-parse", "--is-shallow-repository").stdout.strip() == b"true":
        return f"release {RELEASE[:7]} is not in this shallow clone: run git fetch --unshallow"
    return None


def unpack(folder: Path) -> Path:
    archive = _git("archive", RELEASE)
    archive.check_returncode()
    folder.mkdir(exist_ok=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder.resolve()


def python_path(root: Path) -> str:
    """What makes a process import the version at `root`."""
    project = tomllib.loads((root / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    return os.pathsep.join(str((root / package).parent) for package in packages)


def _git(*arguments: str) -> subprocess.CompletedProcess[bytes]:
    return subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True)
