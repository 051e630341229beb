"""The file: a tree of spans of time for each definition of an aggregate.

Level 0 has the aggregate's own windows. A span of a higher level is all of its children merged, so
any range takes few merges. When its children are removed to save room, it is `rolled_up`.
"""

from __future__ import annotations

import json
import os
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from streampipe.batch.times import DAY, SECOND
from streampipe.errors import InputError, StreampipeError
from streampipe.window_state import MAX_BYTES, WindowState

APPLICATION_ID, VERSION = int.from_bytes(b"SPIP"), 1
_WIDTHS = (10 * SECOND, 300 * SECOND, 3600 * SECOND, DAY)
_TABLES = (
    "CREATE TABLE series (id INTEGER PRIMARY KEY, definition TEXT NOT NULL UNIQUE, used INTEGER)",
    # `state` is NULL while a span has to be merged again from its children.
    """CREATE TABLE spans (
        series INTEGER, level INTEGER, start INTEGER,
        covered TEXT NOT NULL, runs TEXT NOT NULL, rolled_up INTEGER NOT NULL, state BLOB,
        PRIMARY KEY (series, level, start))""",
    "CREATE INDEX stale ON spans (series, level, start) WHERE state IS NULL",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
)

Stretches = list[tuple[int, int]]


@dataclass(frozen=True)
class Series:
    """The windows of one definition. Those of two definitions are never merged."""

    id: int
    definition: dict[str, Any]

    @cached_property
    def widths(self) -> list[int]:
        """Of each level's spans. Each is a multiple of the one before."""
        widths = [int(self.definition["window"]["size"])]
        for wanted in _WIDTHS:
            if (factor := round(wanted / widths[-1])) > 1:
                widths.append(widths[-1] * factor)
        return widths

    def start_of(self, level: int, time: int) -> int:
        return time // self.widths[level] * self.widths[level]


@dataclass
class Span:
    level: int
    start: int
    covered: Stretches
    """The times for which it has windows."""
    runs: list[str]
    """At level 0, the identities of the states in it."""
    rolled_up: bool = False
    stale: bool = False


class Database:
    def __init__(self, path: str | os.PathLike[str], *, writable: bool) -> None:
        self.path = os.fspath(path)
        if not writable and not os.path.isfile(self.path):
            raise InputError(f"{self.path}: no such file")
        address = f"{Path(path).absolute().as_uri()}?mode={'rwc' if writable else 'ro'}"
        with self._explained():
            self._db = sqlite3.connect(
                address, uri=True, isolation_level=None, check_same_thread=False, timeout=30
            )
        try:
            with self._explained():
                self.execute("PRAGMA trusted_schema = OFF")
                self.is_new = self._check_format()
        except BaseException:
            self.close()
            raise

    def prepare(self) -> None:
        """Make it ready for writing. With a write-ahead log, readers never block the writer."""
        with self._explained():
            self.execute("PRAGMA auto_vacuum = INCREMENTAL")
            self.execute("PRAGMA journal_mode = WAL")
            self.execute("PRAGMA journal_size_limit = 4194304")
            self.execute("PRAGMA synchronous = NORMAL")
        with self.transaction(writing=True):
            for statement in _TABLES if self._check_format() else ():
                self.execute(statement)
        self.is_new = False

    def close(self) -> None:
        self._db.close()

    def execute(self, statement: str, *values: Any) -> list[Any]:
        return self._db.execute(statement, values).fetchall()

    @contextmanager
    def transaction(self, *, writing: bool) -> Iterator[None]:
        with self._explained():
            self.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
            try:
                yield
                self._db.commit()
            finally:
                self._db.rollback()

    def sync(self) -> None:
        """A commit reaches the log at once, but the disk only now."""
        descriptor = os.open(f"{self.path}-wal", os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def release_free_pages(self) -> None:
        with self._explained():
            self._db.executescript("PRAGMA incremental_vacuum")  # `execute` would free one page

    def size(self) -> int:
        pragmas = ("page_count", "freelist_count", "page_size")
        pages, free, size = (self.execute(f"PRAGMA {name}")[0][0] for name in pragmas)
        return int((pages - free) * size)

    def all_series(self) -> list[Series]:
        """The one that was written last comes first."""
        rows = [] if self.is_new else self.execute("SELECT * FROM series ORDER BY used DESC")
        found = [Series(number, json.loads(definition)) for number, definition, _ in rows]
        if any(series.widths[0] <= 0 for series in found):
            raise ValueError("a window has no size")
        return found

    def spans(self, series: Series, level: int, start: int, end: int) -> list[Span]:
        """Those that begin from `start` up to `end`, in order."""
        rows = self.execute(
            "SELECT start, covered, runs, rolled_up, typeof(state) = 'null' FROM spans "
            "WHERE series = ? AND level = ? AND start >= ? AND start < ? ORDER BY start",
            *(series.id, level, max(start, -(2**63)), min(end, 2**63 - 1)),
        )
        return [
            Span(level, at, _stretches(covered), json.loads(runs), bool(rolled_up), bool(stale))
            for at, covered, runs, rolled_up, stale in rows
        ]

    def span(self, series: Series, level: int, time: int) -> Span | None:
        start = series.start_of(level, time)
        return next(iter(self.spans(series, level, start, start + 1)), None)

    def children(self, series: Series, span: Span) -> list[Span]:
        end = span.start + series.widths[span.level]
        return self.spans(series, span.level - 1, span.start, end)

    def state(self, series: Series, span: Span) -> WindowState:
        [[stored]] = self.execute(
            "SELECT state FROM spans WHERE series = ? AND level = ? AND start = ?",
            *(series.id, span.level, span.start),
        )
        try:
            return WindowState.from_bytes(zlib.decompressobj().decompress(stored, MAX_BYTES))
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def put(self, series: Series, span: Span, state: WindowState | None) -> None:
        self.execute(
            "INSERT OR REPLACE INTO spans VALUES (?, ?, ?, ?, ?, ?, ?)",
            *(series.id, span.level, span.start, json.dumps(span.covered), json.dumps(span.runs)),
            *(span.rolled_up, state and zlib.compress(state.to_bytes(), 1)),
        )

    def _check_format(self) -> bool:
        """Whether it is still empty."""
        [[owner]], [[version]] = map(self.execute, ("PRAGMA application_id", "PRAGMA user_version"))
        if not owner and not self.execute("SELECT 1 FROM sqlite_master LIMIT 1"):
            return True
        if owner != APPLICATION_ID:
            raise InputError(f"{self.path} is another program's database, not a history")
        if version > VERSION:
            raise InputError(
                f"{self.path} has format version {version}, and this release reads up to "
                f"{VERSION}. Upgrade streampipe."
            )
        return False

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except StreampipeError:
            raise
        except sqlite3.OperationalError as error:  # such as a full disk
            raise StreampipeError(f"{self.path}: {error}. What it holds is unchanged.") from error
        except (sqlite3.Error, zlib.error, ValueError, TypeError, LookupError) as error:
            raise InputError(f"{self.path} is damaged, or is not a history: {error}") from error


def joined(stretches: Stretches) -> Stretches:
    """In order, with those that touch made one."""
    result: Stretches = []
    for start, end in sorted(stretches):
        if result and start <= result[-1][1]:
            result[-1] = result[-1][0], max(result[-1][1], end)
        else:
            result.append((start, end))
    return result


def _stretches(text: str) -> Stretches:
    return [(int(start), int(end)) for start, end in json.loads(text)]
