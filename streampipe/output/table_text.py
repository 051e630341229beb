"""Rows as a table for a person to read."""

from collections.abc import Collection
from itertools import zip_longest
from typing import Any

from streampipe.batch import Batch, Kind
from streampipe.errors import printable
from streampipe.output.display import cell_lines

_BOLD, _PLAIN = "\x1b[1m", "\x1b[0m"
_RIGHT_ALIGNED = (Kind.INTEGER, Kind.FLOAT)


class TableText:
    """Rows come over time, so the header is printed again whenever a column has to widen."""

    def __init__(self, bold: bool) -> None:
        self._bold = bold
        self._title = ""
        self._widths: dict[str, int] = {}

    def lines(self, batch: Batch, keys: Collection[str] = (), title: str = "") -> str:
        kinds = {
            name: column.kind for name, column in batch.columns.items() if name != "window_end"
        }
        rows = [
            {
                name: _cell(kind, record[name], is_label=name in keys or "port" in name)
                for name, kind in kinds.items()
            }
            for record in batch.to_dicts()
        ]
        needed = {
            name: max(len(printable(name)), *(len(line) for row in rows for line in row[name]))
            for name in kinds
        }
        lines = []
        if title != self._title or any(self._widths.get(n, -1) < w for n, w in needed.items()):
            known = self._widths if title == self._title else {}
            lines += [""] * bool(self._widths) + [title] * bool(title)
            # Some slack, so that slightly longer values do not bring the header back.
            self._widths = {n: max(w + w // 8, known.get(n, 0)) for n, w in needed.items()}
            self._title = title
            header = self._line(kinds, [printable(name) for name in kinds])
            lines.append(f"{_BOLD}{header}{_PLAIN}" if self._bold else header)
        for row in rows:
            stacked = list(zip_longest(*row.values(), fillvalue=""))
            lines += [self._line(kinds, cells) for cells in stacked] + [""] * (len(stacked) > 1)
        return "".join(f"{line}\n" for line in lines)

    def _line(self, kinds: dict[str, Kind], cells: Any) -> str:
        return "  ".join(
            cell.rjust(self._widths[name])
            if kind in _RIGHT_ALIGNED
            else cell.ljust(self._widths[name])
            for (name, kind), cell in zip(kinds.items(), cells, strict=True)
        ).rstrip()


def _cell(kind: Kind, value: Any, is_label: bool) -> list[str]:
    if is_label and kind is Kind.INTEGER and value is not None:
        return [str(value)]  # port 8080, not 8,080
    return cell_lines(kind, value)
