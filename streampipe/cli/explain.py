from argparse import ArgumentParser

from streampipe.cli.arguments import add_range

_SENTENCES, _ROWS = 3, 15


def define(parser: ArgumentParser) -> None:
    add_range(parser, required=True)
    parser.add_argument(
        "--baseline",
        metavar="DURATION",
        help="The length of the time before. By default, the same.",
    )


def explain(
    path: str, start: str, end: str, definition: int | None, as_json: bool, baseline: str | None
) -> None:
    """What differs between a past range and the time before it."""
    from streampipe.batch import Batch
    from streampipe.cli.console import print_batches, print_json
    from streampipe.history import History, explanation
    from streampipe.history.wording import NO_FINDING, cells, sentence

    findings = explanation.explain(History(path, definition), start, end, baseline)
    if as_json:
        for finding in findings:
            print_json(finding)
    elif not findings:
        print(NO_FINDING)
    else:
        print(*map(sentence, findings[:_SENTENCES]), sep="\n", end="\n\n")
        print_batches([Batch.from_dicts(map(cells, findings[:_ROWS]))], as_json=False)
        if len(findings) > _ROWS:
            print(f"and {len(findings) - _ROWS:,} smaller changes, which --json lists")
