"""The ordinary config that a query stands for, and where each of its options came from."""

import sys
from collections.abc import Sequence
from typing import Any

from streampipe.cli.queries.metrics import read_metric
from streampipe.cli.queries.syntax import Piece, QueryError
from streampipe.config.layout import Config, read_config
from streampipe.errors import ConfigError, OptionError
from streampipe.expressions.syntax import Name, parse, walk

SOURCE, RESULTS = "input", "results"

_Path = tuple[str | int, ...]


class Plan:
    """Call its steps in the order in which the records meet them."""

    def __init__(self, source: dict[str, Any]) -> None:
        self.config: dict[str, Any] = {"sources": {SOURCE: source}, "operators": {}, "sinks": {}}
        self._last = SOURCE
        self._places: dict[_Path, Piece] = {}
        self._derived: dict[str, str] = {}
        self._named_keys: set[str | None] = set()
        self._first_metric = ""

    def pass_through(self, operators: Sequence[str]) -> None:
        for name in operators:
            self._add(name, {"type": name}, {(): Piece.of("--of", name)})

    def parse_fields(self, given: Sequence[str]) -> None:
        for index, text in enumerate(given):
            field, _, kind = text.rpartition("=")
            options = {"type": "parse", "field": field or "log", "format": kind}
            name = f"parse-{index + 1}" if index else "parse"
            self._add(name, options, {(): Piece.of("--parse", text)})

    def keep(self, conditions: Sequence[str]) -> None:
        for index, text in enumerate(conditions):
            piece = Piece.of("--where", text)
            name = f"where-{index + 1}" if index else "where"
            self._add(name, {"type": "filter", "where": piece.text}, {(): piece})

    def aggregate(
        self, metrics: str, by: Sequence[str], window: dict[str, str], max_keys: int | None
    ) -> None:
        options: dict[str, Any] = {"type": "aggregate"}
        places: dict[_Path, Piece] = {}
        if window:
            options["window"] = window if len(window) > 1 else window["size"]
            every = places[("window",)] = places[("time",)] = Piece.of("--every", window["size"])
            places["window", "lateness"] = Piece.of(
                "--lateness", window.get("lateness", every.text)
            )
        keys = [item for text in by for item in Piece.of("--by", text).items()]
        self._named_keys = {name for name, key in map(Piece.named, keys) if name != key.text}
        if keys:
            options["by"] = [self._column_for(key, name) for name, key in map(Piece.named, keys)]
            places |= {("by", index): key for index, key in enumerate(keys)} | {("by",): keys[0]}
        if max_keys:
            options["max_keys"] = max_keys
        options["metrics"] = self._metrics(Piece.of("", metrics), places)
        if self._derived:
            self._add("columns", {"type": "derive", "fields": self._derived}, {})
        self._add(RESULTS, options, places)

    def sort(self, by: str | None, descending: bool, limit: int | None) -> None:
        """With no `by`, by the first metric."""
        piece = Piece.of("--sort", by or f"`{self._first_metric}`")
        results = self.config["operators"][RESULTS]
        names = [*results["metrics"], *results.get("by", [])]
        plain = piece.text in names and not piece.text.isidentifier()
        options = {"type": "sort", "by": f"`{piece.text}`" if plain else piece.text}
        more = ({} if descending else {"descending": False}) | ({"limit": limit} if limit else {})
        self._add("sorted", options | more, {(): piece})

    def write(self, sink: str) -> None:
        self.config["sinks"]["out"] = {"type": sink, "input": self._last}

    def checked(self) -> Config:
        try:
            return read_config(self.config)
        except OptionError as error:
            raise self.located(error) from None

    def located(self, error: OptionError) -> ConfigError:
        for length in range(len(error.path), 1, -1):
            if piece := self._places.get(error.path[:length]):
                return piece.blamed_for(error.problem)
        return ConfigError(f"--set {error.path[-1]}: {error.problem}" if error.path else error)

    def print_yaml(self) -> None:
        from ruamel.yaml import YAML

        yaml = YAML(typ="safe", pure=True)
        yaml.default_flow_style, yaml.width = None, 100
        yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
        yaml.dump(_literal(self.config), sys.stdout)

    def _add(self, name: str, options: dict[str, Any], places: dict[_Path, Piece]) -> None:
        self.config["operators"][name] = {"type": options["type"], "input": self._last} | options
        self._places |= {("operators", name, *path): piece for path, piece in places.items()}
        self._last = name

    def _metrics(self, given: Piece, places: dict[_Path, Piece]) -> dict[str, Any]:
        metrics: dict[str, Any] = {}
        places[("metrics",)] = given
        places.setdefault(("time",), given)
        for item in given.items():
            name, options, own = read_metric(item, self._column_for)
            if name in metrics:
                raise QueryError(item, f'two metrics are called "{name}". Write NAME= before one.')
            self._refuse_named_keys(own, options)
            metrics[name], places["metrics", name] = options, item
            places |= {("metrics", name, option): piece for option, piece in own.items()}
        if not metrics:
            raise QueryError(given, "give at least one metric, such as count")
        self._first_metric = next(iter(metrics))
        return metrics

    def _refuse_named_keys(self, pieces: dict[str, Piece], options: dict[str, Any]) -> None:
        """A key replaces the column of its name, so `sum(length)` would add up the key."""
        for option in (each for each in pieces if each in ("field", "weight", "where")):
            text = options[option] if option == "where" else pieces[option].text
            try:
                read = {node.name for node in walk(parse(text)) if isinstance(node, Name)}
            except ConfigError as error:
                raise pieces[option].blamed_for(str(error)) from None
            if clashes := sorted(name for name in read if name in self._named_keys):
                problem = f'--by replaces "{clashes[0]}", which this reads. Rename that key.'
                raise QueryError(pieces[option], problem)

    def _column_for(self, piece: Piece, name: str | None = None) -> str:
        """A column as it is, or else a new one, which by default bears the expression's text."""
        try:
            tree = parse(piece.text)
        except ConfigError as error:
            raise piece.blamed_for(str(error)) from None
        if isinstance(tree, Name) and name in (None, tree.name):
            return tree.name
        name = name or piece.text
        if self._derived.setdefault(name, piece.text) != piece.text:
            raise QueryError(piece, f'two columns are called "{name}"')
        self._places["operators", "columns", "fields", name] = piece
        return name


def _literal(value: Any) -> Any:
    """A config would take `${` for a variable."""
    if isinstance(value, dict):
        return {name: _literal(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_literal, value))
    return value.replace("${", "$${") if isinstance(value, str) else value
