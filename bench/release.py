"""The releases, unpacked from git's history, to measure and to test against."""

import os
import subprocess
import tomllib
from pathlib import Path

COMMITS = {
    "0.1.0": "e9f4c6a17741f4207356a6eb4914f8c87f43472f",
    "0.2.0": "47ff24d3b53059eeae62b9deb3d2784ccd39c3e6",
}
BASELINE = "0.1.0"
"""The release that the benchmarks' targets are set against."""
ROOT = Path(__file__).resolve().parent.parent


def obstacle(version: str = BASELINE) -> str | None:
    """Why there is no history to take a release from, if so."""
    if not (ROOT / ".git").exists():
        return f"release {version} comes from git's history, and this is not a clone"
    absent = _git("cat-file", "-e", COMMITS[version]).returncode
    if absent and _git("rev-parse", "--is-shallow-repository").stdout.strip() == b"true":
        return f"release {version} is not in this shallow clone: run git fetch --unshallow"
    return None


def unpack(folder: Path, version: str = BASELINE) -> Path:
    archive = _git("archive", COMMITS[version])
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
