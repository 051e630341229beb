"""Text with `{expressions}` in it. What they give is only ever text, and is not expanded again."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from streampipe.batch import Batch, Kind, Schema
from streampipe.component.options import Use
from streampipe.errors import InputError, OptionError
from streampipe.expressions import Expression
from streampipe.output.display import cell_lines, label_text

_PIECE = re.compile(r"\{\{|\}\}|\{([^{}]*)\}|[{}]|[^{}]+")
_DIGITS = re.compile(r"(.*):(,?\.[0-9]{1,2}[efg%]|,)", re.DOTALL)
_MARKDOWN = re.compile(r"[\\`*_~|\[\]()<>#&]")
_DEEPEST, _MOST_VALUES = 20, 2000

Escape = Callable[[str], str]
ESCAPES: dict[str, Escape] = {
    "html": lambda text: text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;"),
    # No backslash stops @everyone from being a mention. An invisible character does.
    "markdown": lambda text: _MARKDOWN.sub(r"\\\g<0>", text).replace("@", "@\N{WORD JOINER}"),
    "none": str,
}


def value_text(kind: Kind, value: Any) -> str:
    """On one line. An approximate result keeps its bounds, and a whole number all its digits."""
    if isinstance(value, str | int) or kind is Kind.TEXT:
        return label_text(value)
    return ", ".join(" ".join(line.split()) for line in cell_lines(kind, value))


class Template:
    """`text`, as the option at `path` gives it. A mistake in it is an `OptionError` there."""

    def __init__(self, text: str, *path: str | int) -> None:
        self._path = path
        self._pieces: list[str | tuple[Expression, str]] = []
        for piece in _PIECE.finditer(text):
            if piece[1] is not None:
                digits = _DIGITS.fullmatch(piece[1])
                source, form = digits.groups() if digits else (piece[1], "")
                self._pieces.append((Expression(source, *path), form))
            elif piece[0] in ("{", "}"):
                problem = f'a "{piece[0]}" has no partner. For the brace itself, write it twice.'
                raise OptionError(path, problem)
            else:
                self._pieces.append(piece[0][0] if piece[0] in ("{{", "}}") else piece[0])

    def uses(self) -> Iterator[Use]:
        for expression in self._expressions():
            yield from expression.uses()

    def check(self, incoming: Schema) -> None:
        for expression in self._expressions():
            expression.kind(incoming)

    def render(self, batch: Batch, escape: Escape, warn: Callable[[str], None]) -> list[str]:
        """A text for each record. A value that cannot be worked out must not cost the message."""
        columns = []
        for piece in self._pieces:
            if isinstance(piece, str):
                columns.append([piece] * len(batch))
                continue
            try:
                column = piece[0].evaluate(batch)
            except InputError as error:
                warn(f"{OptionError(self._path, str(error))}")
                columns.append(["?"] * len(batch))
            else:
                columns.append([escape(_shown(column.kind, v, piece[1])) for v in column.to_list()])
        return ["".join(column[row] for column in columns) for row in range(len(batch))]

    def _expressions(self) -> Iterator[Expression]:
        return (piece[0] for piece in self._pieces if not isinstance(piece, str))


class Document:
    """A JSON value whose texts are templates. No value can add to its structure."""

    def __init__(self, given: Any, *path: str | int) -> None:
        self.templates: list[Template] = []
        self._room = _MOST_VALUES
        self._tree = self._parsed(given, path)

    def uses(self) -> Iterator[Use]:
        for template in self.templates:
            yield from template.uses()

    def check(self, inputs: Mapping[str, Schema]) -> None:
        for template in self.templates:
            template.check(Schema.union(inputs.values()))

    def render(self, batch: Batch, escape: Escape, warn: Callable[[str], None]) -> list[Any]:
        texts = {template: template.render(batch, escape, warn) for template in self.templates}

        def filled(node: Any, row: int) -> Any:
            if isinstance(node, dict):
                return {name: filled(item, row) for name, item in node.items()}
            if isinstance(node, list):
                return [filled(item, row) for item in node]
            return texts[node][row] if isinstance(node, Template) else node

        return [filled(self._tree, row) for row in range(len(batch))]

    def _parsed(self, given: Any, path: tuple[str | int, ...]) -> Any:
        self._room -= 1
        if len(path) > _DEEPEST or self._room < 0:
            limits = f"{_MOST_VALUES:,} values, nested {_DEEPEST} deep"
            raise OptionError(path[:1], f"a template can have at most {limits}")
        if isinstance(given, str):
            self.templates.append(Template(given, *path))
            return self.templates[-1]
        if isinstance(given, Mapping):
            return {str(key): self._parsed(item, (*path, str(key))) for key, item in given.items()}
        if isinstance(given, list | tuple):
            return [self._parsed(item, (*path, place)) for place, item in enumerate(given)]
        if given is None or isinstance(given, int | float):
            return given
        raise OptionError(path, "JSON cannot hold this. Put it in quotes.")


def _shown(kind: Kind, value: Any, form: str) -> str:
    if value is None:
        return "-"
    return format(value, form) if form and type(value) in (int, float) else value_text(kind, value)
