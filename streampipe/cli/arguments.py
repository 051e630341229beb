"""The arguments that several commands share."""

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from streampipe.config.layout import Config


def add_config(parser: ArgumentParser) -> None:
    parser.add_argument("path", metavar="CONFIG", help="A pipeline in YAML.")


def add_files(parser: ArgumentParser, required: bool = True) -> None:
    add = parser.add_argument
    files = add("files", nargs="+", metavar="FILE", help='Captures or logs, or "-" for stdin.')
    files.required = required  # with nargs="*", files could not follow a flag
    add("--json", dest="as_json", action="store_true", help="Print JSON.")
    add(
        "--set",
        dest="settings",
        action="append",
        default=[],
        type=_setting,
        metavar="OPTION=VALUE",
        help="An option of the source, as in encoding=cp1252 or types.ms=number. It can repeat.",
    )


def _setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise ArgumentTypeError(f"write OPTION=VALUE, as in encoding=cp1252, not {text!r}")
    return name, value


def between(least: float, most: float) -> Callable[[str], float]:
    """An argument that is a number of the same type as `least`."""

    def number(text: str) -> float:
        if not least <= (value := type(least)(text)) <= most:
            raise ArgumentTypeError(f"{text} is not from {least:g} to {most:g}")
        return value

    return number


def load(path: str) -> "Config":
    """The checked config, after a warning for each node whose output goes nowhere."""
    from streampipe.component.context import log
    from streampipe.config.layout import load_yaml

    config = load_yaml(path)
    for node in config.graph.dead_ends():
        log.warning('%s: nothing reads the %s "%s"', path, node.spec.family, node.name)
    return config
