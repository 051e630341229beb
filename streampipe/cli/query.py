import sys
from argparse import ArgumentParser
from typing import TYPE_CHECKING, Any

from streampipe.cli.arguments import add_files, between

if TYPE_CHECKING:
    from streampipe.cli.queries.plan import Plan

_ROWS_OF = ("dns", "flows", "tcp_rtt", "tcp_analysis", "names", "netflow")


def define(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("metrics", metavar="METRICS", help="Such as 'n=count, slow=p99(ms), top(client)'.")
    add_files(parser, required=False)
    add("-i", "--interface", metavar="NAME", help="Capture on this interface, in place of files.")
    add("--follow", action="store_true", help="Go on reading as the files grow.")
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add("--of", **repeated, choices=_ROWS_OF, help="Measure this operator's rows, not packets.")
    add("--parse", **repeated, metavar="FIELD=FORMAT", help="Read a log inside a field.")
    add("--where", **repeated, metavar="CONDITION", help="Count only these. It can repeat.")
    add("--by", **repeated, metavar="KEYS", help="Columns or expressions, such as 'prefix(src)'.")
    add("--every", metavar="DURATION", help="A row for each window of this length, such as 1m.")
    add("--lateness", metavar="DURATION", help="How long a window waits after its end.")
    add("--sort", metavar="COLUMN", help="Sort each window's rows by this, the largest first.")
    add("--ascending", action="store_true", help="Put the smallest first.")
    add("--limit", type=between(1, 1 << 26), metavar="ROWS", help="Keep each window's first rows.")
    add("--max-keys", type=between(1, 1 << 26), metavar="KEYS", help="By default, 100,000.")
    add("--yaml", dest="as_yaml", action="store_true", help="Print the config, and run nothing.")


def query(
    metrics: str,
    files: list[str] | None,
    settings: list[tuple[str, str]],
    interface: str | None,
    follow: bool,
    of: list[str],
    parse: list[str],
    where: list[str],
    by: list[str],
    every: str | None,
    lateness: str | None,
    sort: str | None,
    ascending: bool,
    limit: int | None,
    max_keys: int | None,
    as_json: bool,
    as_yaml: bool,
) -> None:
    """Ask a question of captures, logs or an interface, with no config."""
    from streampipe.cli.queries.plan import Plan
    from streampipe.cli.queries.syntax import QueryError
    from streampipe.errors import ConfigError

    if lateness is not None and every is None:
        raise ConfigError("--lateness goes with --every")
    window = {"size": every, "lateness": lateness}
    try:
        plan = Plan(_source(metrics, files or [], settings, interface, follow, of, as_yaml))
        plan.pass_through(of)
        plan.parse_fields(parse)
        plan.keep(where)
        plan.aggregate(metrics, by, {k: v for k, v in window.items() if v is not None}, max_keys)
        if sort is not None or limit or ascending:
            plan.sort(sort, not ascending, limit)
        plan.write("jsonl" if as_json else "table")
        if as_yaml:
            plan.checked()
            plan.print_yaml()
        else:
            _answer(plan, ends_by_itself=bool(every) or not (interface or follow))
    except QueryError as error:
        print(*error.lines(), sep="\n", file=sys.stderr)
        sys.exit(2)


def _source(
    metrics: str,
    files: list[str],
    settings: list[tuple[str, str]],
    interface: str | None,
    follow: bool,
    of: list[str],
    as_yaml: bool,
) -> dict[str, Any]:
    import os

    from streampipe.config.detect import source_options, type_for
    from streampipe.errors import ConfigError

    if os.path.isfile(metrics) and not metrics.isidentifier():
        raise ConfigError(f"the metrics go first, as in: query count {metrics}")
    if bool(files) == (interface is not None):
        raise ConfigError('give either files, or "-" for stdin, or -i INTERFACE')
    if interface is not None:
        if follow:
            raise ConfigError("--follow is for files")
        return source_options({"type": "interface", "name": interface}, settings)
    paths = {"path": files if len(files) > 1 else files[0]}
    if follow:
        return source_options({"type": "file", **paths, "follow": True}, settings)
    if as_yaml and files == ["-"]:  # nothing is read, and `file` tells a capture by itself
        return source_options({"type": "pcap" if of else "file", **paths}, settings)
    return source_options({"type": type_for(files), **paths}, settings)


def _answer(plan: "Plan", ends_by_itself: bool) -> None:
    from streampipe.cli.closing_account import check_loss, print_loss
    from streampipe.cli.queries import field_check
    from streampipe.cli.runner import run_pipeline
    from streampipe.component.context import log
    from streampipe.errors import ConfigError, OptionError
    from streampipe.runtime.run import Run

    run = Run(field_check.with_field_check(plan.checked().graph))
    if not ends_by_itself:
        log.info("with no --every, the answer comes at Ctrl-C")
    try:
        run_pipeline(run)
    except ConfigError as error:
        cause = error.__cause__
        raise plan.located(cause) if isinstance(cause, OptionError) else error from None
    if not run.lost_results:
        nodes = {name: n for name, n in run.report()["nodes"].items() if name != field_check.NODE}
        print_loss(nodes, sys.stderr)
        print(_account(nodes), file=sys.stderr)
        check_loss(nodes)


def _account(nodes: dict[str, Any]) -> str:
    from streampipe.cli.queries.plan import RESULTS, SOURCE

    parts = [f"{nodes[SOURCE]['in']:,} records read", f"{nodes[RESULTS]['absorbed']:,} measured"]
    for node in nodes.values():
        if node["type"] == "sort" and node["dropped"]:
            parts.append(f"{node['out']:,} of {node['in']:,} rows shown")
        else:
            parts += [f"{count:,} {why}" for why, count in node["dropped"].items()]
    return ", ".join(parts)
