"""Reads files in order of time, and side by side where they overlap, as mergecap does.

Only operators that relate neighbouring packets need this. Each file's own order is kept.
"""

from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from streampipe.batch import Batch
from streampipe.batch.arrays import INT64_MAX, INT64_MIN, Array
from streampipe.component import Reading, State
from streampipe.errors import InputError
from streampipe.event_time import Gap
from streampipe.sources.files.paths import STDIN
from streampipe.sources.files.sequence import FileSequence

MAX_OPEN_FILES = 512  # half of the usual limit on open files
_ALL_BUFFERS, _LEAST_BUFFER = 32 << 20, 256 << 10


@dataclass
class _Cursor:
    """One file: the reading that is being handed out, and how many of its rows have gone."""

    path: str
    readings: Generator[Reading, None, None]
    before: State
    sent: int
    buffer_bytes: int
    reading: Reading = field(init=False)
    times: Array = field(init=False)

    def load(self) -> bool:
        if (reading := next(self.readings, None)) is None:
            return False
        ts = reading.batch.get("ts").as_times()
        times = np.where(ts.is_missing(), ts.present().max(initial=INT64_MIN), ts.values)
        # The least time still to come never falls, and one record dated ahead does not move it.
        self.reading, self.times = reading, np.minimum.accumulate(times[::-1])[::-1]
        return True

    def save(self) -> State:
        return [self.path, self.before, self.sent, self.buffer_bytes]

    @property
    def last_time(self) -> int:
        return int(self.times[-1]) if len(self.times) else INT64_MIN


class SideBySide(FileSequence):
    """A plain sequence, unless the run asks for time order."""

    def readings(self) -> Generator[Reading, None, None]:
        in_turn = self.live or STDIN in self._paths or len(self._paths) < 2
        if self._resume:
            in_turn = "side_by_side" not in self._resume
        elif not self._context.in_time_order:
            in_turn = True
        if in_turn:
            yield from super().readings()
            return
        self._done: dict[int, State] = {}
        self._cursors: dict[int, _Cursor] = {}
        try:
            yield from self._merged()
        except InputError:
            yield Reading(Batch(), gap=Gap())
            raise
        finally:
            for cursor in self._cursors.values():
                cursor.readings.close()

    def _check_unchanged(self, position: State) -> None:
        if "side_by_side" not in position:
            super()._check_unchanged(position)
            return
        for path, before, _, _ in position["side_by_side"]:
            if path not in self._paths:
                raise InputError(f"the checkpoint has read {path}, which is no longer an input")
            if before:
                self._one_file(path, before, _LEAST_BUFFER)

    def _merged(self) -> Iterator[Reading]:
        saved = self._resume["side_by_side"] if self._resume else []
        numbers = self._numbered([path for path, *_ in saved])
        starts = {index: self.first_time(path) or 0 for index, path in enumerate(self._paths)}
        waiting = deque(sorted((time, index) for index, time in starts.items()))
        for index, (_, before, sent, buffer_bytes) in zip(numbers, saved, strict=True):
            waiting.remove((starts[index], index))
            self._begin(index, before, int(sent), int(buffer_bytes))
        while (self._cursors or waiting) and not self.stopping:
            bound = min((each.last_time for each in self._cursors.values()), default=INT64_MAX)
            if waiting and (not self._cursors or waiting[0][0] < bound):
                share = max(_ALL_BUFFERS // len(self._paths), _LEAST_BUFFER)
                self._begin(waiting.popleft()[1], None, 0, min(share, self._buffer_bytes))
            else:
                yield self._step(bound)

    def _numbered(self, paths: list[str]) -> list[int]:
        """Each one's place among the inputs, where a file may be named twice."""
        free = list(self._paths)
        places = []
        for path in paths:
            places.append(free.index(path))
            free[places[-1]] = ""
        return places

    def _begin(self, index: int, before: State, sent: int, buffer_bytes: int) -> None:
        if len(self._cursors) == MAX_OPEN_FILES:
            raise InputError(
                f"more than {MAX_OPEN_FILES} files cover one moment. Join some with mergecap."
            )
        path = self._paths[index]
        readings = self._one_file(path, before, buffer_bytes).readings()
        self._cursors[index] = _Cursor(path, readings, before, sent, buffer_bytes)
        self._load(index)

    def _one_file(self, path: str, before: State, buffer_bytes: int) -> FileSequence:
        """Raises `InputError` if the file has changed since the position `before`."""
        source = FileSequence(self._context, [path], self._parsers, buffer_bytes=buffer_bytes)
        source._new_parser = self._new_parser
        source.restore(before)
        source._find_files(others=self._paths)
        return source

    def _load(self, index: int) -> None:
        cursor = self._cursors[index]
        if not cursor.load():
            self._done[index] = self._cursors.pop(index).save()
            self._bytes_read += self._sizes[index]

    def _step(self, bound: int) -> Reading:
        """All rows up to `bound`, where the first of the files' batches ends."""
        cursors = sorted(self._cursors.items())
        ending, ended = next(each for each in cursors if each[1].last_time == bound)
        parts, keys = [], []
        for _, cursor in cursors:
            rows = slice(cursor.sent, int(cursor.times.searchsorted(bound, "right")))
            if rows.stop > rows.start:
                parts.append(cursor.reading.batch.take(rows))
                keys.append(cursor.times[rows])
                cursor.sent = rows.stop
        batch, reading = Batch.concat(parts), ended.reading
        if len(parts) > 1:
            batch = batch.take(np.argsort(np.concatenate(keys), kind="stable"))
        ended.before, ended.sent = reading.position, 0
        self._load(ending)
        return replace(reading, batch=batch, position=self._position())

    def _position(self) -> State:
        if not self._context.checkpointed:
            return None
        entries = self._done | {at: each.save() for at, each in self._cursors.items()}
        return {"side_by_side": [entries[index] for index in sorted(entries)]}
