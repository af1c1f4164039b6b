"""The commands and their flags, as click holds them."""

import runpy
from contextlib import suppress
from unittest import mock

import click

PRIVATE_FLAGS = {"--owned"}


def describe():
    # Whatever `python -m rkrp` would run, wherever it is defined.
    with mock.patch.object(click.Command, "main", autospec=True) as main, suppress(SystemExit):
        runpy.run_module("rkrp", run_name="__main__")
    return dict(_commands("rkrp", main.call_args.args[0], None))


def _commands(name, command, parent):
    context = click.Context(command, parent, **command.context_settings)
    flags, arguments = {}, 0
    for parameter in command.get_params(context):
        if isinstance(parameter, click.Argument):
            arguments += 1
            flags[f"argument {arguments}"] = _facts(parameter)
        else:
            flags |= dict.fromkeys(set(parameter.opts) - PRIVATE_FLAGS, _facts(parameter))
            flags |= dict.fromkeys(parameter.secondary_opts, _facts(parameter) | {"negates": True})
    yield name, flags
    if isinstance(command, click.Group):
        for child in command.list_commands(context):
            yield from _commands(f"{name} {child}", command.get_command(context, child), context)


def _facts(parameter):
    info = parameter.to_info_dict()
    variables = info["envvar"] or []
    return {
        "required": info["required"],
        "default": repr(info["default"]),
        "values": 0 if info.get("is_flag") else info["nargs"],
        "variables": [variables] if isinstance(variables, str) else list(variables),
        "choices": list(info["type"].get("choices", ())),
        "least": info["type"].get("min"),
        "most": info["type"].get("max"),
    }
