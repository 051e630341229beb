"""The facts of the command line: commands, flags and positional arguments."""

import argparse

from streampipe.cli import _parser

_VALUES = {
    0: ["none"],
    None: ["one"],
    "?": ["none", "one"],
    "+": ["many", "one"],
    "*": ["many", "none", "one"],
}


def command_facts():
    return _command(("command",), _parser())


def _command(path, parser):
    yield path, {}
    position = 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, own in action.choices.items():
                yield from _command((*path, name), own)
        elif action.option_strings:
            yield from (((*path, flag), _argument(action)) for flag in action.option_strings)
        else:
            position += 1
            yield (*path, f"argument {position}"), _argument(action) | {"name": action.metavar}


def _argument(action):
    about = {"values": _VALUES.get(action.nargs, [action.nargs])}
    if action.required and action.nargs != "*":
        about["required"] = True
    elif action.default != argparse.SUPPRESS:
        about["default"] = action.default
    if action.choices:
        about["choices"] = sorted(action.choices)
    if isinstance(action, argparse._AppendAction):
        about["repeats"] = True
    return about
