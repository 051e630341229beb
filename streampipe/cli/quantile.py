from argparse import ArgumentParser

from streampipe.cli.arguments import add_files, between

_METHODS = ("greenwald_khanna", "munro_paterson", "random_order", "sampling")


def define(parser: ArgumentParser) -> None:
    add_files(parser)
    add = parser.add_argument
    add("--field", default="value", help='The column to measure. By default, "value".')
    add("-q", action="append", type=float, help="From 0 to 1, and 0.5 by default. It can repeat.")
    add("--by", action="append", metavar="COLUMN", help="Group by this column. It can repeat.")
    add("--exact", action="store_true", help="Read the files again until the answers are exact.")
    add("--method", choices=_METHODS, help="Another estimator.")
    add("--passes", type=between(1, 64), help="Pass limit for --exact --method greenwald_khanna.")


def quantile(
    files: list[str],
    settings: list[tuple[str, str]],
    field: str,
    q: list[float] | None,
    by: list[str] | None,
    exact: bool,
    method: str | None,
    passes: int | None,
    as_json: bool,
) -> None:
    """Quantiles of a column: bounded in one pass, or exact in a few."""
    import sys

    from streampipe.cli.answers import Answers
    from streampipe.cli.closing_account import check_loss, print_loss
    from streampipe.cli.file_quantiles import Question
    from streampipe.errors import ConfigError

    if passes and not (exact and method == "greenwald_khanna"):
        raise ConfigError("--passes goes with --exact --method greenwald_khanna")
    if by and exact:
        raise ConfigError("--exact answers for the whole input, so it cannot go with --by")
    shares = q or [0.5]
    question = Question(files, settings, field, shares, method)
    answers = Answers(by or [], shares, as_json)
    account = question.exactly(answers, passes) if exact else question.in_one_pass(answers)
    print_loss(question.nodes, sys.stderr)
    print(account, file=sys.stderr)
    check_loss(question.nodes)
    if answers.failed:
        sys.exit(1)
