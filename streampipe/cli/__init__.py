"""The `streampipe` command. Each command is a module, with `define` and a function of its name.

A command imports what it needs inside that function, so that `--help` loads none of it. It is
argparse and not typer, whose imports alone take longer than summarising a small capture.
"""

import gc
import logging
import os
import sys
from argparse import SUPPRESS, ArgumentParser
from importlib import import_module
from io import TextIOWrapper

from streampipe import __version__, errors
from streampipe.errors import ConfigError, printable

COMMANDS = (
    "run",
    "check",
    "graph",
    "schema",
    "summary",
    "query",
    "quantile",
    "top",
    "history",
    "explain",
    "merge",
    "demo",
)


def main() -> None:
    """Exits with 0 for success, 1 for a failure at run time, and 2 for a bad config or call."""
    _prepare_process()
    arguments = vars(_parser().parse_args())
    command, debug = arguments.pop("command"), arguments.pop("debug", False)
    try:
        command(**arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        if debug:
            raise
        print(f"error: {printable(errors.explain(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ConfigError) else 1)
    gc.freeze()  # or exiting would first search all that was imported for garbage


def _parser() -> ArgumentParser:
    shared = ArgumentParser(add_help=False)
    shared.add_argument(
        "--debug", action="store_true", default=SUPPRESS, help="Show a traceback for a failure."
    )
    parser = ArgumentParser(
        "streampipe",
        description="Live percentiles, top talkers and counts, with error bounds.",
        parents=[shared],
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"streampipe {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"streampipe.cli.{name}")
        about = getattr(module, name).__doc__
        own = commands.add_parser(
            name, help=about, description=about, parents=[shared], allow_abbrev=False
        )
        own.set_defaults(command=getattr(module, name))
        module.define(own)
    return parser


def _prepare_process() -> None:
    # numpy would start a BLAS thread for each core, which costs start-up time and is never used.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrow's own allocator keeps about 20 MB that the rest of the process cannot reuse.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # Results are trees, freed by their reference counts. At Python's usual threshold the cycle
    # collector would walk each of them many times over, for a sixth of a keyed job's time.
    gc.set_threshold(200_000)
    _keep_freed_memory()
    if isinstance(sys.stdout, TextIOWrapper):  # a name in the data may not fit the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(_Printable())
    logging.getLogger("streampipe").addHandler(handler)
    logging.getLogger("streampipe").setLevel(logging.INFO)


def _keep_freed_memory() -> None:
    """glibc would give each batch's arrays back to the kernel, and fault them in for the next."""
    from ctypes import CDLL

    if sys.platform == "linux" and (mallopt := getattr(CDLL(None), "mallopt", None)):
        trim_threshold, mmap_threshold = -1, -3
        mallopt(trim_threshold, 64 << 20)
        mallopt(mmap_threshold, 16 << 20)


class _Printable(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        clear_line = "\r\x1b[K" if sys.stderr.isatty() else ""  # of the progress bar
        label = "warning: " if record.levelno >= logging.WARNING else ""
        return f"{clear_line}{label}{printable(record.getMessage())}"
