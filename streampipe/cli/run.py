from typing import Annotated

import typer

from streampipe.cli.arguments import ConfigPath, load


def run(
    path: ConfigPath,
    report: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write each node's account there as JSON.")
    ] = None,
    quiet: Annotated[
        bool, typer.Option("--quiet", "-q", help="Show no progress bar or closing account.")
    ] = False,
) -> None:
    """Run a pipeline."""
    import json
    from contextlib import ExitStack

    from streampipe.cli.driving import drive, print_account

    config = load(path)
    running = config.new_run()
    with ExitStack() as on_exit:
        if report:
            # Opened now so that a bad path fails early, and written even if the run fails.
            file = on_exit.enter_context(open(report, "w"))
            on_exit.callback(lambda: print(json.dumps(running.report(), indent=1), file=file))
        drive(running, progress=not quiet)
    if not quiet and not any(sink.gone for sink in running.sinks):
        print_account(running.report())
