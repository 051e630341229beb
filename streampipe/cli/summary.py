from typing import Annotated

import typer

from streampipe.cli.arguments import AsJson


def summary(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help='Captures or logs, or "-" for stdin.')
    ],
    as_json: AsJson = False,
) -> None:
    """Summarise captures or logs, with no config."""
    import json

    from streampipe.cli.summaries import capture
    from streampipe.config.detect import source_for

    found = capture.measure(source_for(files))
    if as_json:
        print(json.dumps(found))
        return
    parts = list(capture.describe(found))
    if found.get("partial"):
        parts.append(("partial", ["stopped before the end of the input"]))
    for kind in ("dropped", "noted"):
        parts += [(kind, [f"{count:,} {why}"]) for why, count in found[kind].items()]
    width = max(len(label) for label, _ in parts)
    for label, lines in parts:
        for index, line in enumerate(lines):
            print(f"{'' if index else label:<{width}}  {line}")
