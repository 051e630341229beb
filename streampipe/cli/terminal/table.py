"""The table of `top`. Every cell is a `Text`, so that nothing from the wire is read as markup."""

from typing import Any

from rich.text import Text
from textual.widgets import DataTable

from streampipe.cli.terminal.explorer import Answer
from streampipe.cli.terminal.frame import estimate_text
from streampipe.cli.terminal.views import PROTOCOL_NAMES, Row, View
from streampipe.output.display import bounded_text, label_text, number_text, scaled_text

_GAP = 2
_NARROWEST_KEY = 15  # an IPv4 address
_MISSING = {"src": "(not IP)", "server_name": "(no name)"}


class AnswerTable(DataTable[Text]):
    def __init__(self, unicode: bool) -> None:
        super().__init__(cursor_type="row", cell_padding=_GAP // 2)
        self.answer: Answer | None = None
        self.cuts_keys = False
        self._ellipsis, self._arrows = ("…", "▼▲") if unicode else ("~", "v^")

    @property
    def chosen(self) -> Row | None:
        rows = self.answer.rows if self.answer else []
        return rows[self.cursor_row] if self.cursor_row < len(rows) else None

    def show(self, answer: Answer) -> None:
        """Once moved, the cursor stays with its key as the rows change places."""
        question, view = answer.question, answer.question.view
        is_update = self.answer is not None and self.answer.question == question
        followed = self.chosen if is_update and self.cursor_row else None
        scrolled = self.scroll_offset if is_update else (0, 0)
        self.answer = answer

        arrow = self._arrows[question.ascending]
        names = [*view.keys, *view.measures]
        lines = [[Text(name + arrow * (name == question.sorted_by)) for name in names]]
        lines += [_key_cells(view, row) + _measure_cells(view, row) for row in answer.rows]
        widths = [max(cell.cell_len for cell in column) for column in zip(*lines, strict=True)]
        needed = sum(widths)
        _squeeze(widths, len(view.keys), self.size.width - _GAP * len(widths))
        self.cuts_keys = sum(widths) < needed
        for line in lines:
            for index, width in enumerate(widths):
                line[index] = self._shortened(line[index], width)
                line[index].align("left" if index < len(view.keys) else "right", width)
        self.clear(columns=True)
        for heading, width in zip(lines[0], widths, strict=True):
            self.add_column(heading, width=width)
        self.add_rows(lines[1:])
        self.scroll_x, self.scroll_y = self.scroll_target_x, self.scroll_target_y = scrolled
        if followed:
            keys = [_key(view, row) for row in answer.rows]
            key = _key(view, followed)
            self.move_cursor(row=keys.index(key) if key in keys else 0)

    def _shortened(self, cell: Text, width: int) -> Text:
        """In the middle, since names and addresses differ at both ends."""
        if cell.cell_len <= width:
            return cell
        text, start = cell.plain, (width - 1) // 2
        return Text(text[:start] + self._ellipsis + text[start + 1 - width :], cell.style)


def key_text(view: View, row: Row) -> str:
    """The row's keys, whole."""
    return "  ".join(cell.plain for cell in _key_cells(view, row))


def _key(view: View, row: Row) -> list[Any]:
    return [row.get(name) for name in (*view.keys, "overflow")]


def _squeeze(widths: list[int], keys: int, room: int) -> None:
    """Only keys give way: a figure keeps its bounds, and the table scrolls if it must."""
    while sum(widths) > room and (widest := max(widths[:keys])) > _NARROWEST_KEY:
        widths[widths.index(widest)] -= 1


def _key_cells(view: View, row: Row) -> list[Text]:
    if row.get("overflow"):
        return [Text("(too many keys)", "yellow"), *(Text() for _ in list(view.keys)[1:])]
    return [
        Text(_MISSING.get(name, "-"), "dim")
        if (key := row[name]) is None
        else Text(label_text(PROTOCOL_NAMES.get(key, key) if name == "proto" else key))
        for name in view.keys
    ]


def _measure_cells(view: View, row: Row) -> list[Text]:
    return [_figure(row[name], measure.unit) for name, measure in view.measures.items()]


def _figure(result: Any, unit: str) -> Text:
    if isinstance(result, list):  # of one quantile
        return estimate_text(result[0], unit)
    if isinstance(result, dict):
        value, _, bounds = bounded_text(result).partition(" ")
        return Text.assemble(value, (f" {bounds}".rstrip(), "dim"))
    return Text(scaled_text(result, unit) if unit and result is not None else number_text(result))
