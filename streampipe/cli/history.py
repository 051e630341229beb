from argparse import ArgumentParser

from streampipe.cli.arguments import add_range


def define(parser: ArgumentParser) -> None:
    add_range(parser, required=False)
    add = parser.add_argument
    add("--every", metavar="DURATION", help="A row for each step, in place of one for the range.")
    add("--by", action="append", metavar="KEYS", help='The keys to keep. With "", all are merged.')
    add("--where", metavar="CONDITION", help="Only the keys for which this holds.")
    add("-q", action="append", type=float, help="Another quantile, from 0 to 1. It can repeat.")


def history(
    path: str,
    start: str | None,
    end: str | None,
    definition: int | None,
    as_json: bool,
    every: str | None,
    by: list[str] | None,
    where: str | None,
    q: list[float] | None,
) -> None:
    """The stored aggregate over any past range."""
    from streampipe.cli.console import print_batches
    from streampipe.history.reader import History

    keys = by and [name.strip() for text in by for name in text.split(",") if name.strip()]
    rows = History(path, definition).read(start, end, every=every, by=keys, where=where, q=q)
    print_batches(rows, as_json)
