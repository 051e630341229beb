from argparse import ArgumentParser


def define(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "paths", nargs="+", metavar="STATE", help='Files that a state sink wrote, or "-" for stdin.'
    )
    add("-q", "--quiet", action="store_true", help="Show no closing account.")


def merge(paths: list[str], quiet: bool) -> None:
    """Join the states of several runs or hosts, and print the rows as JSON Lines."""
    from contextlib import closing

    from streampipe.cli.runner import run_pipeline
    from streampipe.component import Context
    from streampipe.component.context import log
    from streampipe.component.parser import Rules
    from streampipe.formats.state import StateParser
    from streampipe.runtime.graph import Graph, Node
    from streampipe.runtime.run import Run
    from streampipe.runtime.spool import Spooled, StateSpool
    from streampipe.sinks.files.jsonl import JsonLines
    from streampipe.sources.files.byte_stream import ByteStream
    from streampipe.sources.files.parsing import parse_stream
    from streampipe.sources.files.paths import expand

    with closing(StateSpool()) as spool:
        for path in expand(paths):
            with ByteStream(path) as stream:
                parser = StateParser(Context("merge"), stream.name, Rules(fail=True))
                for batch, _ in parse_stream(stream, parser):
                    for stored in batch["state"].values:
                        spool.add(stored, stream.name)
                if stream.cut_short:
                    log.warning("%s: the compressed data is cut short", stream.name)
                elif not stream.raw_bytes_read:
                    log.warning("%s is empty", stream.name)
        spool.releases.put_nowait(None)
        run = Run(
            Graph([Node("merge", Spooled(spool=spool)), Node("out", JsonLines(), ("merge",))])
        )
        run_pipeline(run, progress=False)
    if not quiet and not run.interrupted:
        rows = run.stages["merge"].account.sent
        counts = f"{spool.states:,}", f"{spool.duplicates:,}", f"{rows:,}"
        log.info("states merged: %s, duplicates left out: %s, rows: %s", *counts)
