import gc
import os
import signal
import sys
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING

from streampipe.cli.arguments import add_config, between, load
from streampipe.errors import ConfigError, NodeError, OptionError

if TYPE_CHECKING:
    from streampipe.cli.runner import Reloader
    from streampipe.config.layout import Config
    from streampipe.runtime.run import Run


def define(parser: ArgumentParser) -> None:
    add_config(parser)
    add = parser.add_argument
    add("--report", metavar="FILE", help="Write each node's account there as JSON.")
    add("-q", "--quiet", action="store_true", help="Show no progress bar or closing account.")
    add(
        "--max-loss",
        metavar="SHARE",
        type=_share,
        help="Exit with 1 if more than this share of the records was lost, such as 0.01 or 1%%.",
    )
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
    max_loss: float | None,
) -> None:
    """Run a pipeline. SIGHUP reloads its config."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])  # until it can be answered
    from streampipe.cli.closing_account import check_loss, print_account
    from streampipe.cli.runner import Companion, run_pipeline

    companion: Companion = nullcontext
    watched = dashboard or dashboard_port is not None
    on_cluster = workers is not None or scheduler is not None

    def read() -> "Config":
        if watched and not on_cluster:
            from streampipe.cli.dashboard_flag import load_with_dashboard

            return _checked(load_with_dashboard(path, dashboard_port), report)
        return _checked(load(path), report)

    def refuse() -> "Config":
        raise ConfigError("a cluster run reads its config only once")

    config = read()
    running = _cluster_run(config, workers, scheduler, watched) if on_cluster else config.new_run()
    if watched:
        from streampipe.cli.dashboard_flag import serving_until_signal

        companion = serving_until_signal(running)
    with ExitStack() as on_exit:
        if report:
            running.on_start = lambda: on_exit.enter_context(_reporting(running, report))
        reload = _reloader(running, config, refuse if on_cluster else read)
        try:
            run_pipeline(running, not quiet, companion, reload)
        except NodeError:
            if not quiet and any(sink.abandoned for sink in running.sinks):
                print_account(running.report())
            raise
    if not running.reader_left:
        if not quiet:
            print_account(running.report())
        check_loss(running.report()["nodes"], max_loss)


def _share(text: str) -> float:
    with suppress(ValueError):
        if 0 <= (share := float(text[:-1]) / 100 if text.endswith("%") else float(text)) <= 1:
            return share
    raise ArgumentTypeError(f"give a share from 0 to 1, or a percentage such as 5%, not {text!r}")


def _checked(config: "Config", report: str | None) -> "Config":
    from streampipe.runtime.file_safety import FileUse, check_files

    try:
        check_files([FileUse("--report", report, True)] if report else [], config.file_uses())
    except OptionError as error:
        raise ConfigError(f"--report needs a file of its own: {error.problem}") from None
    return config


def _reloader(running: "Run", config: "Config", read: Callable[[], "Config"]) -> "Reloader":
    async def reload_once() -> None:
        from streampipe.config.reloading import reload

        nonlocal config
        with suppress(Exception):  # it has been logged
            config, _ = await reload(running, config, read)
        gc.collect()  # the old graph has cycles, and the command seldom looks for any

    return reload_once


@contextmanager
def _reporting(running: "Run", path: str) -> Iterator[None]:
    """The file is opened first, so that a bad path fails early, and written even on a failure.

    An earlier report stays as it is unless every node has opened.
    """
    import json

    with nullcontext(sys.stdout) if path == "-" else open(path, "a") as file:
        has_earlier = path not in ("-", "/dev/stdout", "/dev/stderr") and os.path.isfile(path)
        has_earlier = has_earlier and os.path.getsize(path) > 0

        def discard_earlier() -> None:
            nonlocal has_earlier
            if has_earlier:
                file.truncate(0)
            has_earlier = False

        running.on_begin = discard_earlier
        try:
            yield
        finally:
            if not has_earlier:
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
