"""The `pcap` sink."""

import errno
import os
from collections.abc import Iterator, Mapping
from typing import Any

from streampipe.batch import Batch, Kind, Schema
from streampipe.batch.times import SECOND
from streampipe.component import Context, Sink, SinkSpec, State, component, option
from streampipe.component.options import Use
from streampipe.component.spellings import FilePath
from streampipe.errors import OptionError
from streampipe.operators.alerting.alert import KEY_COLUMN, RECORDING_COLUMN
from streampipe.sinks.files.capture_folder import CaptureFile, CaptureFolder
from streampipe.sinks.files.recorder import Recorder
from streampipe.transport.disk import make_folders, remove_folders
from streampipe.transport.threads import in_thread

_PACKET = {"frame": Kind.BYTES, "link_type": Kind.INTEGER, "ts": Kind.TIME, "length": Kind.INTEGER}


@component("pcap")
class Pcap(SinkSpec):
    """Writes packets to a folder of pcapng files, and removes the oldest to stay under a cap.

    With an alert among its inputs it is a recorder: it keeps recent packets in memory, and writes
    only those of a firing alert's key, to the file that the event names.
    """

    path: FilePath = option("The folder.", kw_only=False)
    file_mb: int = option("The most MiB in one file.", default=100, ge=1, le=2048, tunable=True)
    max_mb: int = option("The most MiB in all the files.", default=1024, ge=1, tunable=True)
    ring_mb: int = option("The MiB of recent packets that a recorder keeps.", default=256, ge=1)
    seconds_before: int = option(
        "How long before an alert's `since` its recording starts.", default=10, ge=0, le=86_400
    )
    seconds_after: int = option(
        "How long after an alert fires its recording ends.", default=10, ge=0, le=86_400
    )

    def check(self) -> None:
        if self.path == "-":
            raise OptionError("path", "packets are written to a folder, not to stdout")
        if self.file_mb > self.max_mb:
            raise OptionError("max_mb", f"it is less than file_mb, which is {self.file_mb}")

    def uses(self) -> Iterator[Use]:
        hint = "a pcap sink needs packets, from a capture file or an interface"
        yield from (Use(("input",), name, {kind}, hint=hint) for name, kind in _PACKET.items())
        yield Use(("input",), KEY_COLUMN, required=False)

    def check_inputs(self, inputs: Mapping[str, Schema]) -> None:
        for name, schema in inputs.items():
            needed = {RECORDING_COLUMN} if KEY_COLUMN in schema.kinds else _PACKET.keys()
            if not needed <= schema.kinds.keys():
                problem = f'"{name}" gives neither packets nor an alert with `record: true`'
                raise OptionError("input", problem)

    def build(self, context: Context) -> Sink:
        return PcapOutput(self, context)


class PcapOutput(Sink):
    """Every start begins a new file, so there is nothing to restore."""

    def __init__(self, spec: Pcap, context: Context) -> None:
        self._context, self._path = context, str(spec.path)
        self._folder = CaptureFolder(self._path, spec.file_mb << 20, spec.max_mb << 20)
        before, after = spec.seconds_before * SECOND, spec.seconds_after * SECOND
        self._recorder = Recorder(context, self._folder, spec.ring_mb << 20, before, after)
        self._file: CaptureFile | None = None
        self._made_folders: list[str] = []
        self._written = 0

    async def open(self) -> None:
        await in_thread(self._open)
        if self._context.on_its_own:
            await self.begin()

    async def begin(self) -> None:
        self._made_folders = []
        await in_thread(self._folder.survey)

    async def write(self, batch: Batch, origin: str) -> None:
        if len(batch):
            await in_thread(lambda: self._take(batch))

    async def reload(self) -> None:
        self._file = None

    async def save(self) -> State:
        await self.finish()
        return None

    async def finish(self) -> None:
        await in_thread(self._folder.sync)

    async def close(self) -> None:
        remove_folders(self._made_folders)

    def gauges(self) -> dict[str, Any]:
        return {
            "packets_written": self._written + self._recorder.written,
            "ring_bytes": self._recorder.held,
            "disk_bytes": self._folder.used,
            "files_removed": self._folder.removed,
        }

    def _open(self) -> None:
        self._made_folders = make_folders(self._path)
        if self._made_folders:
            os.chmod(self._path, 0o700)
        if not os.access(self._path, os.R_OK | os.W_OK | os.X_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), self._path)

    def _take(self, batch: Batch) -> None:
        if KEY_COLUMN in batch:
            self._recorder.hear(batch)
        elif any(KEY_COLUMN in schema.kinds for schema in self._context.inputs.values()):
            self._recorder.keep(batch)
        else:
            self._write_all(batch)

    def _write_all(self, packets: Batch) -> None:
        while len(packets):
            is_new = self._file is None
            self._file = self._file or self._folder.create()
            count = self._folder.append(self._file, packets)
            self._written += count
            if is_new and not count:
                self._context.tally.drop("too_large", count := 1)
            if len(packets := packets.take(slice(count, None))):
                self._file = None
