"""Printing that holds up in any locale."""

import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streampipe.batch import Batch


def has_unicode() -> bool:
    return sys.stdout.encoding.lower().startswith("utf")


def print_json(value: Any) -> None:
    """As UTF-8, which JSON is whatever the locale."""
    from streampipe.output.json_text import json_line

    sys.stdout.buffer.write(json_line(value) + b"\n")


def print_batches(batches: "Iterable[Batch]", as_json: bool) -> None:
    """As the `jsonl` or the `table` sink would."""
    from streampipe.output.json_text import json_text
    from streampipe.output.table_text import TableText

    table = TableText(bold=sys.stdout.isatty())
    for batch in batches:
        if as_json:
            sys.stdout.buffer.write(json_text(batch))
        else:
            sys.stdout.write(table.lines(batch))
