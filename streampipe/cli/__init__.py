"""The `streampipe` command. Each module here that defines a function of its own name is a command.

A command imports what it needs inside its function, so that `--help` loads none of it.
"""

import gc
import logging
import os
import sys
from importlib import import_module

import typer

from streampipe import __version__
from streampipe.errors import ConfigError, explain, printable

COMMANDS = ("run", "check", "graph", "schema", "summary", "quantile", "top", "merge")


class _Printable(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        clear_line = "\r\x1b[K" if sys.stderr.isatty() else ""  # of the progress bar
        label = "warning: " if record.levelno >= logging.WARNING else ""
        return f"{clear_line}{label}{printable(record.getMessage())}"


def _options(
    version: bool = typer.Option(False, "--version", help="Print the version."),
    debug: bool = typer.Option(False, "--debug", help="Show a traceback for a failure."),
) -> None:
    """Live percentiles, top talkers and counts, with error bounds."""
    if version:
        print(f"streampipe {__version__}")


def _app(arguments: list[str]) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback(invoke_without_command=True)(_options)
    for name in [name for name in COMMANDS if [name] == arguments[:1]] or COMMANDS:
        if os.path.exists(os.path.join(__path__[0], f"{name}.py")):
            app.command(name)(getattr(import_module(f"streampipe.cli.{name}"), name))
    return app


def main() -> None:
    """Exits with 0 for success, 1 for a failure at run time, and 2 for a bad config or call."""
    arguments = [argument for argument in sys.argv[1:] if argument != "--debug"]
    # numpy would start a BLAS thread for each core, which costs start-up time and is never used.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Results are trees, freed by their reference counts. At Python's usual threshold the cycle
    # collector would walk each of them many times over, for a sixth of a keyed job's time.
    gc.set_threshold(200_000)
    handler = logging.StreamHandler()
    handler.setFormatter(_Printable())
    logging.getLogger("streampipe").addHandler(handler)
    logging.getLogger("streampipe").setLevel(logging.INFO)
    try:
        _app(arguments)(arguments, prog_name="streampipe")
    except Exception as error:
        if "--debug" in sys.argv:
            raise
        print(f"error: {printable(explain(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ConfigError) else 1)
