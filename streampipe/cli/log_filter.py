"""Keeps back the warnings of nodes that a command added, which the user cannot act on."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from streampipe.component.context import log


@contextmanager
def muted(*nodes: str) -> Iterator[None]:
    starts = tuple(f"{name}: " for name in nodes)

    def is_wanted(record: logging.LogRecord) -> bool:
        return not record.getMessage().startswith(starts)

    log.addFilter(is_wanted)
    try:
        yield
    finally:
        log.removeFilter(is_wanted)
