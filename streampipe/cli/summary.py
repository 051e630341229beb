from argparse import ArgumentParser

from streampipe.cli.arguments import add_files
from streampipe.cli.console import print_json


def define(parser: ArgumentParser) -> None:
    add_files(parser)


def summary(files: list[str], settings: list[tuple[str, str]], as_json: bool) -> None:
    """Summarise captures or logs, with no config."""
    from streampipe.config.detect import source_for

    source = source_for(files, settings)
    if source.type_name == "pcap":
        from streampipe.cli.summaries.capture import describe, measure
    else:
        from streampipe.cli.summaries.log import describe, measure

    found = measure(source)
    if as_json:
        print_json(found)
        return
    parts = list(describe(found))
    if found.get("partial"):
        parts.append(("partial", ["stopped before the end of the input"]))
    for kind in ("dropped", "noted"):
        parts += [(kind, [f"{count:,} {why}"]) for why, count in found[kind].items()]
    width = max(len(label) for label, _ in parts)
    for label, lines in parts:
        for index, line in enumerate(lines):
            print(f"{'' if index else label:<{width}}  {line}".rstrip())
