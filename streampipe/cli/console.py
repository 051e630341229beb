"""Printing that holds up in any locale."""

import sys
from typing import Any


def has_unicode() -> bool:
    return sys.stdout.encoding.lower().startswith("utf")


def print_json(value: Any) -> None:
    """As UTF-8, which JSON is whatever the locale."""
    from streampipe.output.json_text import json_line

    sys.stdout.buffer.write(json_line(value) + b"\n")
