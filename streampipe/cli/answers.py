"""What the `quantile` command prints: a line for each key and each q."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any

from streampipe.batch import Batch, Column
from streampipe.batch.encoded import EncodedColumn
from streampipe.cli.console import print_json
from streampipe.errors import printable
from streampipe.output._answer_lines import answer_lines
from streampipe.output.json_text import json_line, json_lines
from streampipe.sketches.ranks.convention import percentile_name

FOUND = "(quantiles)"
"""The column of answers. No column to group by is likely to have this name."""

_PARTIAL = "(partial: not all of the input was read)"


@dataclass
class Answers:
    by: Sequence[str]
    quantiles: Sequence[float]
    as_json: bool
    failed: bool = False

    def print(self, batch: Batch, extra: dict[str, Any]) -> None:
        """`batch` has a row for each key, and `extra` is what is true of every answer."""
        found = batch[FOUND]
        if isinstance(found, EncodedColumn) and _is_plain(batch, found, self.as_json):
            self._print_all(batch, found, extra)
        else:
            for row in batch.to_dicts():
                for entry in row[FOUND]:
                    self._print_one(self._key_of(row) | entry | extra)
        sys.stdout.flush()

    def _key_of(self, row: dict[str, Any]) -> dict[str, Any]:
        """Apart from the answer, since a column may be named `value`."""
        if not self.by:
            return {}
        overflow = {"overflow": True} if row.get("overflow") else {}
        return {"by": {name: row.get(name) for name in self.by}, **overflow}

    def _print_one(self, answer: dict[str, Any]) -> None:
        self.failed |= bool(answer.get("failed"))
        if self.as_json:
            print_json(answer)
        else:
            print(_describe(answer))

    def _print_all(self, batch: Batch, found: EncodedColumn, extra: dict[str, Any]) -> None:
        """The same lines as `_print_one` gives, with no Python for each."""
        rows = found.text, found.starts, found.ends
        keys = Batch({name: batch.get(name) for name in self.by}, len(batch))
        if self.as_json:
            starts = list(map(b'{"by":%b,'.__mod__, json_lines(keys))) if self.by else [b"{"]
            ending = b"," + json_line(extra)[1:] + b"\n"
            sys.stdout.buffer.write(answer_lines(*rows, starts, None, ending))
            return
        words = zip(*map(_key_words, keys.columns.values()), repeat("", len(batch)), strict=True)
        starts = list(map(str.encode, map("  ".join, words)))
        names = [percentile_name(q).encode() for q in self.quantiles]
        ending = f"  {_PARTIAL}\n".encode() if extra.get("partial") else b"\n"
        sys.stdout.write(answer_lines(*rows, starts, names, ending).decode())


def _is_plain(batch: Batch, found: EncodedColumn, as_json: bool) -> bool:
    """JSON spells numbers below 0.0001 otherwise than Python does."""
    tiny = not as_json and (b"0.0000" in found.text or b"e-" in found.text)
    return not tiny and "overflow" not in batch


def _key_words(column: Column) -> list[str]:
    keys = column.to_list()
    words = list(map(str, keys))
    is_plain = None not in keys and "".join(words).isprintable()
    return words if is_plain else list(map(_key_word, keys))


def _key_word(key: Any) -> str:
    return "-" if key is None else printable(str(key))


def _describe(answer: dict[str, Any]) -> str:
    """One answer for people. Numbers keep every digit, as an exact one is of no use rounded."""
    value, lower, upper = answer["value"], answer["lower"], answer["upper"]
    key = ["(other keys)"] if answer.get("overflow") else answer.get("by", {}).values()
    parts = list(map(_key_word, key))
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
        parts.append(_PARTIAL)
    return "  ".join(parts)
