import sys
from argparse import ArgumentParser
from typing import Any

from streampipe.cli.arguments import add_files
from streampipe.cli.console import print_json
from streampipe.errors import printable


def define(parser: ArgumentParser) -> None:
    add_files(parser)


def summary(files: list[str], settings: list[tuple[str, str]], as_json: bool) -> None:
    """Summarise captures or logs, with no config."""
    from streampipe.cli.closing_account import check_loss, print_loss
    from streampipe.config.detect import source_for

    source = source_for(files, settings)
    if source.type_name == "pcap":
        from streampipe.cli.summaries.capture import describe, measure
    else:
        from streampipe.cli.summaries.log import describe, measure

    found, report = measure(source)
    read = {"input": report["nodes"]["input"]}  # the other nodes are the summary's own affair
    if report["interrupted"] or read["input"].get("cut_short"):
        found["partial"] = True
    if as_json:
        print_json(found)
    else:
        print_loss(read, sys.stdout)
        _print_parts(list(describe(found)), found, report["interrupted"])
        if "-" not in files and read["input"]["out"]:
            from streampipe.cli.queries.suggestions import suggest_queries

            print("\nWorth trying:")
            print(*(f"  {printable(q)}" for q in suggest_queries(found, files, settings)), sep="\n")
    check_loss(read)


def _print_parts(parts: list[tuple[str, list[str]]], found: dict[str, Any], stopped: bool) -> None:
    from streampipe.packets.unread import unread_of

    if found.get("partial"):
        why = "stopped before the end of the input" if stopped else "a file is cut short"
        parts.append(("partial", [why]))
    described = dict(unread_of(found["noted"]))
    for kind in ("dropped", "noted"):
        counts = found[kind].items()
        parts += [(kind, [f"{count:,} {why}"]) for why, count in counts if why not in described]
    width = max(len(label) for label, _ in parts)
    for label, lines in parts:
        for index, line in enumerate(lines):
            print(f"{'' if index else label:<{width}}  {line}".rstrip())
