"""What the table of `top` is asked, as a pipeline and as the `query` that builds the same one."""

import os
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from streampipe.batch import Kind, Schema
from streampipe.cli.queries.plan import Plan
from streampipe.cli.terminal.views import Condition, View
from streampipe.component.operator import OperatorSpec
from streampipe.component.validation import validate_component
from streampipe.errors import ConfigError, OptionError, suggest
from streampipe.expressions import Expression
from streampipe.sources.files.pcap import Pcap

MAX_ROWS = 100
ANNOTATORS = ("tcp_analysis", "names")
"""The operators that add columns to packets. A query passes through those that it needs."""


@cache
def columns_of(*operators: str, tunnels: bool) -> dict[str, Kind]:
    """Of packets that have passed through these. Payloads are left out, as `top` keeps none."""
    schema = Pcap("-", tunnels=tunnels).columns()
    for name in operators:
        operator = validate_component("operator", {"type": name})
        assert isinstance(operator, OperatorSpec)
        schema = operator.columns(schema)
    return {name: kind for name, kind in schema.kinds.items() if kind is not Kind.BYTES}


@dataclass(frozen=True)
class Question:
    view: View
    conditions: tuple[Condition, ...] = ()
    sort: str | None = None
    ascending: bool = False
    tunnels: bool = False

    def about(self, view: View) -> "Question":
        """The same traffic in another view, in that view's own order."""
        return Question(view, self.conditions, tunnels=self.tunnels)

    @property
    def sorted_by(self) -> str:
        return self.sort or next(iter(self.view.measures))

    @property
    def trackers(self) -> tuple[str, ...]:
        """The operators that the kept packets must have been through, to answer it."""
        return self._offered if self._of() else ()

    @property
    def _offered(self) -> tuple[str, ...]:
        """The operators whose columns a condition can name."""
        return ("dns",) if self.view.of == "dns" else ANNOTATORS

    def check(self, text: str) -> None:
        """Raise `ConfigError` unless `text` is a condition on this view's records."""
        columns = self._columns(*self._offered)
        try:
            expression = Expression(text)
            for use in expression.uses():
                if use.required and use.column not in columns:
                    hint = use.hint or suggest(use.column, columns)
                    raise ConfigError(f'"{use.column}" is not a column. {hint}')
            expression.check_condition(Schema(columns))
        except OptionError as error:
            raise ConfigError(error.problem) from None

    def spelling(self, condition: Condition) -> str | None:
        """None if this view's records lack its columns."""
        columns = self._columns(*self._offered).keys()
        return next((text for text in condition if _columns_in(text) <= columns), None)

    def plan(self, source: dict[str, Any], tracked: bool) -> Plan:
        """With `tracked`, the source's records have been through the trackers already."""
        plan = Plan(source)
        plan.pass_through([] if tracked else self._of())
        plan.keep(self._where())
        plan.aggregate(self._metrics(), [self._by()], {}, None)
        plan.sort(self.sorted_by, not self.ascending, MAX_ROWS)
        return plan

    def command(self, source: Sequence[str]) -> str:
        """A line for a shell. `source` is the arguments that say what to read."""
        words = ["streampipe", "query", self._metrics(), *source]
        words += [word for name in self._of() for word in ("--of", name)]
        for text in self._where():
            words += [f"--where={text}"] if text.startswith("-") else ["--where", text]
        words += ["--by", self._by(), "--sort", self.sorted_by, *["--ascending"] * self.ascending]
        return " ".join(map(_shell_word, [*words, "--limit", str(MAX_ROWS)]))

    def _columns(self, *operators: str) -> dict[str, Kind]:
        return columns_of(*operators, tunnels=self.tunnels)

    def _where(self) -> list[str]:
        return list(filter(None, [self.view.where, *map(self.spelling, self.conditions)]))

    def _of(self) -> list[str]:
        if self.view.of == "dns":
            return ["dns"]
        added = set().union(*map(_columns_in, self._where())) - self._columns().keys()
        return [n for n in ANNOTATORS if n == self.view.of or added & self._columns(n).keys()]

    def _metrics(self) -> str:
        return ", ".join(f"{name}={each.metric}" for name, each in self.view.measures.items())

    def _by(self) -> str:
        keys = self.view.keys.items()
        return ", ".join(name if name == text else f"{name}={text}" for name, text in keys)


def _columns_in(text: str) -> set[str]:
    return {use.column for use in Expression(text).uses() if use.required}


def _shell_word(word: str) -> str:
    """Control characters are spelled out, so that the line cannot drive a terminal."""
    if word.isprintable():
        return shlex.quote(word)
    plain = set(range(0x20, 0x7F)) - set(b"'\\!")
    return "$'" + "".join(chr(b) if b in plain else f"\\{b:03o}" for b in os.fsencode(word)) + "'"
