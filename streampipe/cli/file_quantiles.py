"""The work of the `quantile` command: one pass over some files, or as many as it takes."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

from streampipe.batch import Batch
from streampipe.batch.kinds import NUMBERS
from streampipe.cli.answers import FOUND, Answers
from streampipe.cli.feed import Feed
from streampipe.cli.log_filter import muted
from streampipe.cli.runner import run_pipeline
from streampipe.component.sink import ReaderGone
from streampipe.config.detect import source_for
from streampipe.errors import ConfigError, OptionError, StreampipeError, suggest
from streampipe.metrics.percentiles import MAX_TARGETS, QuantilesMetric
from streampipe.metrics.totals import Count
from streampipe.operators.windows.aggregate import Aggregate
from streampipe.runtime.graph import Graph, Node
from streampipe.runtime.run import Run
from streampipe.sinks.delivery.callback import Callback
from streampipe.sketches.ranks.convention import as_decimal
from streampipe.sources.files.paths import STDIN, expand, is_pipe

if TYPE_CHECKING:
    from streampipe.selection.exact import Method

_COUNT = "(count)"


class Question:
    """Each way to answer prints the answers, and returns a line that accounts for the records."""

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

    def in_one_pass(self, answers: Answers) -> str:
        chosen: dict[str, Any] = {"method": self._method} if self._method else {}
        wanted = QuantilesMetric(self._field, q=self._quantiles, **chosen)
        source, count, unseen = self._source(), 0, list(answers.by)
        held: list[Batch] = []
        extra: dict[str, Any] = {}
        reader_gone = False

        def take(batch: Batch) -> None:
            """Answers wait until they show that no column was misspelled."""
            nonlocal count, unseen, extra, reader_gone
            count += int(batch[_COUNT].values.sum())
            unseen = [name for name in unseen if batch.get(name).is_missing().all()]
            extra = extra or {"passes": 1} | _partial_mark(run.report())
            held.append(batch)
            try:
                while held and count and not unseen:
                    answers.print(held.pop(0), extra)
            except BrokenPipeError:
                reader_gone = True
                raise ReaderGone from None

        with _errors_as_flags():
            totals = Aggregate(metrics={FOUND: wanted, _COUNT: Count(self._field)}, by=answers.by)
            nodes = [Node("input", source), Node("quantile", totals, ("input",))]
            run = Run(Graph([*nodes, Node("answers", Callback(take), ("quantile",))]))
            run_pipeline(run)
        if reader_gone:
            raise BrokenPipeError
        for name in unseen if held else ():
            self._check_exists("--by", name)
        account = self._account(run.report(), count, 1)
        for batch in held:
            answers.print(batch, extra)
        return account

    def exactly(self, answers: Answers, passes: int | None) -> str:
        from streampipe.selection import ExactSelection

        selection = ExactSelection(self._quantiles, self._exact_method(passes))
        if pipes := self._pipes():
            name = "stdin" if pipes[0] == STDIN else f"{pipes[0]} is a pipe or a device, which"
            raise ConfigError(
                f"--exact reads its input several times, and {name} cannot be replayed. "
                "Save it to a file first, or leave out --exact."
            )

        def take(batch: Batch) -> None:
            selection.update(batch.get(self._field, NUMBERS).present())

        feed = Feed(take=take, field=self._field)
        nodes = [Node("input", self._source()), Node("quantile", feed, ("input",))]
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
        entries = [
            {"q": q, "value": x, "lower": x, "upper": x, "rank_error": 0}
            for q, x in zip(self._quantiles, found.values, strict=True)
        ]
        extra = {"passes": found.passes} | _partial_mark(run.report())
        account = self._account(run.report(), found.count, found.passes)
        answers.print(Batch({FOUND: [entries]}), extra)
        return account

    def _exact_method(self, passes: int | None) -> "Method":
        from streampipe.selection import ByGreenwaldKhanna, ByRandomOrder, BySampling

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


@contextmanager
def _errors_as_flags() -> Iterator[None]:
    """The user wrote a flag, not the config that the error's path leads into."""
    try:
        yield
    except OptionError as error:
        problem = error.problem.replace('"input"', "this input")
        raise ConfigError(f"{'--by' if 'by' in error.path else '--field'}: {problem}") from None
