from enum import StrEnum
from typing import Annotated

import typer

from streampipe.cli.arguments import AsJson


class Method(StrEnum):
    greenwald_khanna = "greenwald_khanna"
    munro_paterson = "munro_paterson"
    random_order = "random_order"
    sampling = "sampling"


def quantile(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help='Captures or logs, or "-" for stdin.')
    ],
    field: Annotated[str, typer.Option(help="The column to measure.")] = "value",
    q: Annotated[
        list[float] | None,
        typer.Option("-q", help="A quantile from 0 to 1. Repeat it for several. [default: 0.5]"),
    ] = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="Read the files again until the answers are exact.")
    ] = False,
    method: Annotated[Method | None, typer.Option(help="Another estimator.")] = None,
    passes: Annotated[
        int | None,
        typer.Option(min=1, max=64, help="The most passes for --exact --method greenwald_khanna."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Quantiles of a column: bounded in one pass, or exact in a few."""
    import sys

    from streampipe.batch import Batch
    from streampipe.cli.file_quantiles import Question, describe
    from streampipe.errors import ConfigError
    from streampipe.formats.json_output import json_lines

    if passes and not (exact and method is Method.greenwald_khanna):
        raise ConfigError("--passes goes with --exact --method greenwald_khanna")
    question = Question(files, field, q or [0.5], method.value if method else None)
    answers, account = question.exactly(passes) if exact else question.in_one_pass()
    for answer in answers:
        print(json_lines(Batch.from_dicts([answer]))[0].decode() if as_json else describe(answer))
    print(account, file=sys.stderr)
    if any(answer.get("failed") for answer in answers):
        raise typer.Exit(1)
