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
    dashboard: Annotated[
        bool, typer.Option("--dashboard", help="Serve a live page on loopback, until Ctrl-C.")
    ] = False,
    dashboard_port: Annotated[
        int | None,
        typer.Option(metavar="PORT", min=0, max=65535, help="The page's port, in place of 8050."),
    ] = None,
) -> None:
    """Run a pipeline."""
    import json
    from contextlib import ExitStack, nullcontext

    from streampipe.cli.driving import Companion, drive, print_account

    companion: Companion = nullcontext
    if dashboard or dashboard_port is not None:
        from streampipe.cli.watching import watched_run

        running, companion = watched_run(path, dashboard_port)
    else:
        running = load(path).new_run()
    with ExitStack() as on_exit:
        if report:
            # Opened now so that a bad path fails early, and written even if the run fails.
            file = on_exit.enter_context(open(report, "w"))
            on_exit.callback(lambda: print(json.dumps(running.report(), indent=1), file=file))
        drive(running, progress=not quiet, companion=companion)
    if not quiet and not any(sink.gone for sink in running.sinks):
        print_account(running.report())
