"""The work of the `quantile` command: one pass over some files, or as many as it takes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, ClassVar

from streampipe.batch import Batch
from streampipe.batch.kinds import NUMBERS
from streampipe.cli.log_filter import muted
from streampipe.cli.runner import run_pipeline
from streampipe.cli.summaries.collector import Rows, collect
from streampipe.component import Context, Operator, OperatorSpec, Output, option
from streampipe.component.options import options
from streampipe.config.detect import source_for
from streampipe.errors import ConfigError, OptionError, StreampipeError, printable, suggest
from streampipe.metrics.percentiles import MAX_TARGETS, QuantilesMetric
from streampipe.metrics.totals import Count
from streampipe.operators.windows.aggregate import Aggregate
from streampipe.runtime.graph import Graph, Node
from streampipe.runtime.run import Run
from streampipe.selection import ByGreenwaldKhanna, ByRandomOrder, BySampling, ExactSelection
from streampipe.selection.exact import Method
from streampipe.sinks.delivery.callback import Callback
from streampipe.sketches.ranks.convention import as_decimal, percentile_name
from streampipe.sources.files.paths import STDIN, expand, is_pipe

# Names for the metrics that no column to group by is likely to have.
_FOUND, _COUNT = "(quantiles)", "(count)"


class Question:
    """Each way to answer gives a row for each q, and a line that accounts for the records."""

    def __init__(
        self,
        files: list[str],
        settings: list[tuple[str, str]],
        field: str,
        quantiles: list[float],
        method: str | None,
    ) -> None:
        if len(quantiles) > MAX_TARGETS:
            raise ConfigError(f"give -q at most {MAX_TARGETS} times")
        for q in quantiles:
            as_decimal(q)
        self._files, self._field, self._quantiles, self._method = files, field, quantiles, method
        self.nodes: dict[str, Any] = {}
        """The account of the input, once there is an answer."""
        self._source = partial(source_for, files, settings)

    def in_one_pass(self, by: list[str]) -> tuple[Rows, str]:
        chosen: dict[str, Any] = {"method": self._method} if self._method else {}
        wanted = QuantilesMetric(self._field, q=self._quantiles, **chosen)
        source = self._source()
        with _errors_as_flags():
            totals = Aggregate(metrics={_FOUND: wanted, _COUNT: Count(self._field)}, by=by)
            nodes = [Node("input", source), Node("quantile", totals, ("input",))]
            rows, report = collect(nodes, ["quantile"])
        groups = rows["quantile"]
        extra = {"passes": 1} | _partial_mark(report)
        for name in by:
            if groups and all(row.get(name) is None for row in groups):
                self._check_exists("--by", name)
        answers = [_key_of(row, by) | entry | extra for row in groups for entry in row[_FOUND]]
        return answers, self._account(report, sum(row[_COUNT] for row in groups), 1)

    def exactly(self, passes: int | None) -> tuple[Rows, str]:
        selection = ExactSelection(self._quantiles, self._exact_method(passes))
        if pipes := self._pipes():
            name = "stdin" if pipes[0] == STDIN else f"{pipes[0]} is a pipe or a device, which"
            raise ConfigError(
                f"--exact reads its input several times, and {name} cannot be replayed. "
                "Save it to a file first, or leave out --exact."
            )
        nodes = [
            Node("input", self._source()),
            Node("quantile", _ColumnFeed(field=self._field, take=selection.update), ("input",)),
        ]
        with _errors_as_flags():
            graph = Graph(nodes)
        while selection.result is None:
            # A second reading would only repeat the first one's warnings.
            with muted("input") if selection.passes else nullcontext():
                run_pipeline(run := Run(graph))
            if run.interrupted:
                raise StreampipeError(f"stopped in pass {selection.passes + 1}, with no answer yet")
            selection.end_pass()
        found = selection.result
        rows = [
            {"q": q, "value": x, "lower": x, "upper": x, "rank_error": 0, "passes": found.passes}
            | _partial_mark(run.report())
            for q, x in zip(self._quantiles, found.values, strict=True)
        ]
        return rows, self._account(run.report(), found.count, found.passes)

    def _exact_method(self, passes: int | None) -> Method:
        match self._method:
            case "greenwald_khanna":
                return ByGreenwaldKhanna(passes or 2)
            case "random_order":
                return ByRandomOrder()
            case "munro_paterson":
                raise ConfigError("munro_paterson is exact in one pass or fails: leave out --exact")
        return BySampling()

    def _pipes(self) -> list[str]:
        return [path for path in expand(self._files) if path == STDIN or is_pipe(path)]

    def _account(self, report: dict[str, Any], count: int, passes: int) -> str:
        read = report["nodes"]["input"]
        if not count and read["dropped"].get("wrong_type"):
            raise ConfigError(f'--field: none of the values of "{self._field}" is read as a number')
        if read["out"] and not count:
            self._check_exists("--field", self._field)
        self.nodes = {"input": read}
        parts = [f"{count:,} value{'s' * (count != 1)} in {passes} pass{'es' * (passes > 1)}"]
        parts += [f"{read['out'] - count:,} missing"] * (read["out"] > count)
        parts += [f"dropped {number:,} {why}" for why, number in read["dropped"].items()]
        return ", ".join(parts)

    def _check_exists(self, flag: str, field: str) -> None:
        """A log's columns are not known ahead, so a misspelling shows only as no values."""
        source, names = self._source(), set[str]()
        if field in source.columns().kinds:
            return
        if not self._pipes():

            def peek(batch: Batch) -> None:
                names.update(batch.columns)
                run.stop()

            run = Run(Graph([Node("input", source), Node("peek", Callback(peek), ("input",))]))
            with muted("input"):
                run_pipeline(run, progress=False)
        if field not in names:
            hint = f" {suggest(field, names)}" if names else ""
            raise ConfigError(f'{flag}: no record has a value for "{field}".{hint}')


def _partial_mark(report: dict[str, Any]) -> dict[str, bool]:
    is_partial = report["interrupted"] or report["nodes"]["input"].get("cut_short")
    return {"partial": True} if is_partial else {}


def _key_of(row: dict[str, Any], by: list[str]) -> dict[str, Any]:
    """Apart from the answer, since a column may be named `value`."""
    if not by:
        return {}
    overflow = {"overflow": True} if row.get("overflow") else {}
    return {"by": {name: row.get(name) for name in by}, **overflow}


def describe(answer: dict[str, Any]) -> str:
    """One answer for people. Numbers keep every digit, as an exact one is of no use rounded."""
    value, lower, upper = answer["value"], answer["lower"], answer["upper"]
    key = ["(other keys)"] if answer.get("overflow") else answer.get("by", {}).values()
    parts = ["-" if each is None else printable(str(each)) for each in key]
    parts += [percentile_name(answer["q"]), "-" if value is None else str(value)]
    if lower != upper:
        parts.append(f"[{lower}..{upper}]")
        if value is not None:
            parts.append(f"within {answer['rank_error']:,} ranks")
        if "confidence" in answer:
            parts.append(f"at {answer['confidence']:.0%} confidence")
    if answer.get("failed"):
        parts.append("failed: the order was not random enough. Use --exact.")
    if answer.get("order_looks_random") is False:
        parts.append("(the order is not random)")
    if answer.get("partial"):
        parts.append("(partial: not all of the input was read)")
    return "  ".join(parts)


@options
class _ColumnFeed(OperatorSpec):
    """Hands one column to a function. Unlike a sink, it lets the source skip the other columns."""

    passes_columns: ClassVar[bool] = False

    field: str = option("The column.", column=NUMBERS)
    take: Callable[[Any], None] = option("Takes each batch's values.")

    def build(self, context: Context) -> Operator:
        return _ColumnFeeder(self, context)


class _ColumnFeeder(Operator):
    def __init__(self, feed: _ColumnFeed, context: Context) -> None:
        self._feed = feed
        self._context = context

    def process(self, batch: Batch) -> Output:
        self._feed.take(batch.get(self._feed.field, NUMBERS).present())
        self._context.tally.absorbed += len(batch)
        return ()


@contextmanager
def _errors_as_flags() -> Iterator[None]:
    """The user wrote a flag, not the config that the error's path leads into."""
    try:
        yield
    except OptionError as error:
        problem = error.problem.replace('"input"', "this input")
        raise ConfigError(f"{'--by' if 'by' in error.path else '--field'}: {problem}") from None
