"""A ring of recent packets, from which those behind each alert are written."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from streampipe.batch import Batch, Column
from streampipe.batch.arrays import INT64_MAX, INT64_MIN
from streampipe.batch.packed_bytes import PackedBytes
from streampipe.component import Context
from streampipe.errors import InputError
from streampipe.operators.alerting.alert import KEY_COLUMN, RECORDING_COLUMN
from streampipe.sinks.files.capture_folder import OWN_NAME, CaptureFile, CaptureFolder

# A key names one end of a conversation, and both directions are wanted.
_EITHER_END = {
    end + suffix: ("src" + suffix, "dst" + suffix)
    for end in ("src", "dst", "client", "server")
    for suffix in ("", "_port")
}
_MAX_RECORDINGS = 256
_BATCH_OVERHEAD = 4096


@dataclass
class _Recording:
    file: CaptureFile
    key: dict[str, Column]
    start: int
    end: int


class Recorder:
    def __init__(
        self, context: Context, folder: CaptureFolder, ring_bytes: int, before: int, after: int
    ) -> None:
        self._context, self._folder = context, folder
        self._ring_bytes, self._before, self._after = ring_bytes, before, after
        self._ring: deque[tuple[Batch, int]] = deque()
        self._forgotten = INT64_MIN  # the latest time that has left the ring
        self._recordings: list[_Recording] = []
        self.held = self.written = 0

    def keep(self, packets: Batch) -> None:
        earliest = int(packets["ts"].present().min(initial=INT64_MAX))
        for recording in self._recordings:
            self._write(recording, packets)
        if earliest != INT64_MAX:
            self._recordings = [each for each in self._recordings if earliest <= each.end]
        self._ring.append((packets, size := _bytes_held(packets)))
        self.held += size
        while self.held > self._ring_bytes:
            oldest, size = self._ring.popleft()
            self.held -= size
            self._forgotten = int(oldest["ts"].present().max(initial=self._forgotten))

    def hear(self, events: Batch) -> None:
        for row, state in enumerate(events["state"].to_list()):
            if state == "firing":
                self._record(events.take([row]))

    def _record(self, event: Batch) -> None:
        name = event[RECORDING_COLUMN].to_list()[0]
        if not (isinstance(name, str) and OWN_NAME.fullmatch(name)):
            raise InputError(f'"{RECORDING_COLUMN}" must be left as the alert made it')
        since, fired = (event[each].present().tolist() for each in ("since", "ts"))
        start = max(since[0] - self._before, INT64_MIN + 1) if since else INT64_MIN + 1
        end = min(fired[0] + self._after, INT64_MAX) if fired else INT64_MAX
        if self._forgotten >= start:
            problem = f"the first packets for {name} had left the ring when the alert fired"
            if self._context.finished:
                advice = "Give the window a `lateness`, so that it closes as the files are read"
                raise InputError(f"{problem}. {advice}, or raise ring_mb.")
            self._fall_short("ring_too_small", f"{problem}. Raise ring_mb.")
        key = {each: event.get(each) for each in event[KEY_COLUMN].to_list()[0]}
        key = {each: value for each, value in key.items() if not value.is_missing()[0]}
        key.pop("overflow", None)
        recording = _Recording(self._folder.create(name), key, start, end)
        for packets, _ in self._ring:
            self._write(recording, packets)
        self._recordings.append(recording)
        if len(self._recordings) > _MAX_RECORDINGS:
            ended = self._recordings.pop(0).file.name
            self._fall_short("ended_early", f"{ended} ends early: too many alerts fired at once")

    def _write(self, recording: _Recording, packets: Batch) -> None:
        times = packets["ts"]
        wanted = (times.values >= recording.start) & (times.values <= recording.end)
        wanted &= ~times.is_missing()
        if not wanted.any():
            return
        for name, value in recording.key.items():
            ends = [packets.get(each) for each in _EITHER_END.get(name, (name,))]
            if ends := [each for each in ends if each.kind is value.kind]:
                found = [(each.values == value.values) & ~each.is_missing() for each in ends]
                wanted &= np.logical_or.reduce(found)
            else:
                problem = f'packets have no "{name}" like the key\'s, so it narrows no recording'
                self._context.warn(problem, once=True)
        if count := int(wanted.sum()):
            written = self._folder.append(recording.file, packets.take(wanted))
            self.written += written
            if written < count:
                problem = f"{recording.file.name} is full or has been removed, and misses packets"
                self._fall_short("not_recorded", problem, count - written)

    def _fall_short(self, note: str, problem: str, count: int = 1) -> None:
        self._context.tally.note(note, count)
        self._context.warn(problem, topic=note)


def _bytes_held(packets: Batch) -> int:
    arrays: list[Any] = []
    for column in packets.columns.values():
        arrays += (
            [column.data, column.spans] if isinstance(column, PackedBytes) else [column.values]
        )
    return _BATCH_OVERHEAD + sum(int(array.nbytes) for array in arrays)
