"""The arguments that several commands share."""

import re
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


def add_range(parser: ArgumentParser, required: bool) -> None:
    add = parser.add_argument
    parser._negative_number_matcher = re.compile(r"-\d")  # so that -2h is a time, and not a flag
    add("path", metavar="PATH", help="A file that a history sink wrote.")
    times = "Such as 02:10, yesterday, -2h or 2026-01-05T02:10:00Z."
    add("--from", dest="start", required=required, metavar="TIME", help=times)
    add("--to", dest="end", required=required, metavar="TIME", help="Where the range ends.")
    add("--definition", type=int, metavar="N", help="Which aggregate, if it has been changed.")
    add("--json", dest="as_json", action="store_true", help="Print JSON Lines.")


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
