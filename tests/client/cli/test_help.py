import dataclasses
import inspect
import re
import shlex
import subprocess
import sys

import click
import pytest

import rkrp
from rkrp.cli import main

FLAGS = {flag for option in main.commands["multiply"].params for flag in option.opts}


@pytest.mark.parametrize("command", ["", *main.commands])
def test_help_has_examples_that_parse(run, command):
    examples = re.findall(r"^ {4}(?:\S+=\S+ )?rkrp (.*)", run(f"{command} --help").stdout, re.MULTILINE)
    assert examples
    for name, *arguments in map(shlex.split, examples):
        assert command in ("", name)
        main.commands[name].make_context(name, arguments)


def test_help_imports_nothing_heavy():
    script = """
import sys
from rkrp.cli import main
for command in [[], *([name] for name in main.commands)]:
    main([*command, "--help"], standalone_mode=False)
sys.exit(" ".join({"numpy", "scipy", "grpc", "rich"} & set(sys.modules)) or 0)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.count("Usage:") == len(main.commands) + 1


def test_every_field_of_a_code_has_a_flag():
    assert {f"--{field.name}" for field in dataclasses.fields(rkrp.Code)} <= FLAGS


def test_every_option_of_the_loader_has_a_flag_for_each_side():
    names = set(inspect.signature(rkrp.load).parameters) - {"path", "notify", "mmap", "sparse", "flags"}
    assert {f"--{name.replace('_', '-')}{side}" for name in names for side in ("", "-a", "-b")} <= FLAGS


@pytest.mark.parametrize("size", ["0", "0.1", "99999999999999TiB", "9" * 400], ids=lambda size: size[:17])
def test_a_size_that_no_machine_has_is_refused(size):
    with pytest.raises(click.BadParameter, match="is not a size"):
        main.commands["worker"].make_context("worker", ["--memory", size])
