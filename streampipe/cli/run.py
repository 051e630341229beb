import sys
from argparse import ArgumentParser
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import TYPE_CHECKING

from streampipe.cli.arguments import add_config, between, load
from streampipe.errors import ConfigError

if TYPE_CHECKING:
    from streampipe.config.layout import Config
    from streampipe.runtime.run import Run


def define(parser: ArgumentParser) -> None:
    add_config(parser)
    add = parser.add_argument
    add("--report", metavar="FILE", help="Write each node's account there as JSON.")
    add("-q", "--quiet", action="store_true", help="Show no progress bar or closing account.")
    add("--dashboard", action="store_true", help="Serve a live page on loopback, until Ctrl-C.")
    add("--dashboard-port", metavar="PORT", type=between(0, 65535), help="In place of 8050.")
    add("--workers", metavar="N", type=between(1, 256), help="Share the input among N processes.")
    add("--scheduler", metavar="ADDRESS", help="Share it among the workers of a Dask scheduler.")


def run(
    path: str,
    report: str | None,
    quiet: bool,
    dashboard: bool,
    dashboard_port: int | None,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Run a pipeline."""
    from streampipe.cli.runner import Companion, print_account, run_pipeline
    from streampipe.config.layout import load_yaml

    companion: Companion = nullcontext
    watched = dashboard or dashboard_port is not None
    config = load_yaml(path) if watched else load(path)  # the page will read what nothing else does
    if report and (
        problem := "it is the config" if report == path else config.graph.user_of(report)
    ):
        raise ConfigError(f"--report needs a file of its own: {problem}")
    if workers is not None or scheduler is not None:
        running = _cluster_run(config, workers, scheduler, watched)
    elif watched:
        from streampipe.cli.dashboard_flag import watched_run

        running, companion = watched_run(config, dashboard_port)
    else:
        running = config.new_run()
    with ExitStack() as on_exit:
        if report:
            running.on_start = lambda: on_exit.enter_context(_reporting(running, report))
        run_pipeline(running, progress=not quiet, companion=companion)
    if not quiet and not running.lost_results:
        print_account(running.report())


@contextmanager
def _reporting(running: "Run", path: str) -> Iterator[None]:
    """The file is opened first, so that a bad path fails early, and written even on a failure."""
    import json

    with nullcontext(sys.stdout) if path == "-" else open(path, "w") as file:
        try:
            yield
        finally:
            print(json.dumps(running.report(), indent=1), file=file)


def _cluster_run(
    config: "Config", workers: int | None, scheduler: str | None, watched: bool
) -> "Run":
    from streampipe.runtime.cluster.connection import scheduler_address
    from streampipe.runtime.cluster.driver import ClusterRun
    from streampipe.runtime.cluster.placement import Split

    if workers and scheduler is not None:
        raise ConfigError("give --workers to start a cluster or --scheduler to join one, not both")
    if watched:
        raise ConfigError("a cluster run does not take --dashboard. Give it a dashboard sink.")
    cluster = workers or scheduler_address(scheduler or "")
    return ClusterRun(Split(config.graph, config.checkpoint is not None), cluster)
