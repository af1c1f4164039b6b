"""The examples in the README, the manual, the docstrings and examples/ all run."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    ROOT / "CONTRIBUTING.md",
    *sorted((ROOT / "docs").glob("*.md")),
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def run(command, folder, **options):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/operands.md", "docs/stored.md"])
def test_a_pages_python(page, tmp_path):
    done = run([sys.executable, "-c", "\n".join(blocks(page, "python"))], tmp_path)
    assert "recovered" in done.stdout
    assert not done.stderr


def test_the_readmes_command_line(tmp_path):
    (session,) = blocks("README.md", "console")
    lines = session.splitlines()
    script = "\n".join(line.removeprefix("$ ") for line in lines if line.startswith("$ "))
    done = run(["sh", "-ec", script], tmp_path, env={"PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin"})
    assert done.stdout.splitlines() == [line for line in lines if not line.startswith("$ ")]


@pytest.mark.parametrize(
    ("example", "shows"),
    [
        ("eigenvectors.py", "6 workers left"),
        ("least_squares.py", "freeze worker-2"),
        ("larger_than_memory.py", "recovered"),
    ],
)
def test_an_example(example, shows, tmp_path):
    assert shows in run([sys.executable, ROOT / "examples" / example], tmp_path).stdout


@pytest.mark.parametrize("package", ["rkrp", "rkrp_codes", "rkrp_runtime"])
def test_docstrings(package):
    found = pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}.")
    outcomes = [
        doctest.testmod(importlib.import_module(name)) for name in [package, *(m.name for m in found)]
    ]
    assert sum(outcome.attempted for outcome in outcomes)
    assert not sum(outcome.failed for outcome in outcomes)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_the_readme_lists_every_page():
    assert not [page.name for page in PAGES[1:] if f"{page.relative_to(ROOT)})" not in PAGES[0].read_text()]
