"""A source that reads files one after another, and can resume in the middle of one."""

import os
import time
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress

from streampipe.batch.times import SECOND
from streampipe.component import Context, Reading, State
from streampipe.component.parser import Parser
from streampipe.component.source import event_time
from streampipe.errors import ConfigError, InputError
from streampipe.sources.files.byte_stream import ByteStream, Stopped
from streampipe.sources.files.parsing import parse_stream
from streampipe.sources.files.paths import STDIN, expand, is_pipe
from streampipe.sources.threaded import ThreadedSource

_FINGERPRINTED_BYTES = 1 << 16
# A pipe whose records are older than this is carrying a recording.
_RECENT = 3600 * SECOND


class FileSequence(ThreadedSource):
    """Gives each file to a parser of its own, which `new_parser` makes from the file's name."""

    def __init__(
        self, context: Context, patterns: list[str], new_parser: Callable[[str], Parser]
    ) -> None:
        self.live = any(map(is_pipe, patterns))
        self._context = context
        self._patterns = patterns
        self._new_parser = new_parser
        self._paths: list[str] = []
        self._sizes: list[int] = []
        self._bytes_read = 0
        self._resume: State = None

    async def open(self) -> None:
        if self._context.checkpointed and (self.live or STDIN in self._patterns):
            raise ConfigError("a pipe cannot be read twice, so it cannot resume from a checkpoint")
        self._paths = expand(self._patterns)
        self._sizes = [_size(path) for path in self._paths]
        if self._resume:
            self._check_unchanged(self._resume["files"])

    def restore(self, position: State) -> None:
        self._resume = position

    def progress(self) -> tuple[int, int] | None:
        return None if self.live or STDIN in self._paths else (self._bytes_read, sum(self._sizes))

    def readings(self) -> Generator[Reading, None, None]:
        begun = self._resume["files"][:-1] if self._resume else []
        with suppress(Stopped):
            for index in range(len(begun), len(self._paths)):
                if self._context.checkpointed:
                    begun = [*begun, _fingerprint(self._paths[index], self._sizes[index])]
                for reading in self._read_file(index, begun):
                    yield reading
                    if self.stopping and not self.live:
                        return

    def _read_file(self, index: int, begun: list[State]) -> Iterator[Reading]:
        before = sum(self._sizes[:index])
        with ByteStream(self._paths[index], lambda: self.stopping) as stream:
            parser, offset = self._new_parser(stream.name), 0
            if self._resume:
                offset = self._resume["offset"]
                parser.restore(self._resume["parser"])
                stream.skip(offset)
                self._resume = None
            for batch, taken in parse_stream(stream, parser):
                offset += taken
                self._bytes_read = before + stream.raw_bytes_read
                if stream.is_pipe and (latest := event_time(batch)) is not None:
                    self.replaying = latest < time.time_ns() - _RECENT
                position = None
                if self._context.checkpointed:
                    position = {"files": begun, "offset": offset, "parser": parser.save()}
                sides, parser.sides = parser.sides, {}
                yield Reading(batch, position, parser.tally.take(), sides)
            if stream.cut_short:
                self._context.warn(f"{stream.name}: the compressed data is cut short", topic="cut")

    def _check_unchanged(self, begun: list[State]) -> None:
        """The files read so far must be as they were, though the last may have grown."""
        for index, saved in enumerate(begun):
            path, size, _ = saved
            if self._paths[index : index + 1] != [path]:
                raise InputError(
                    f"the checkpoint has read {path}, which is no longer input {index + 1}"
                )
            grown = self._sizes[index] > size and index == len(begun) - 1
            if not (grown or self._sizes[index] == size) or _fingerprint(path, size) != saved:
                raise InputError(f"{path} has changed since the checkpoint was written")


def _size(path: str) -> int:
    return 0 if path == STDIN else os.path.getsize(path)


def _fingerprint(path: str, size: int) -> State:
    """Identifies a file's first `size` bytes by their start, middle and end."""
    count = min(size, _FINGERPRINTED_BYTES)
    with open(path, "rb") as file:
        places = (0, (size - count) // 2, size - count)
        sample = b"".join(os.pread(file.fileno(), count, place) for place in places)
    return [path, size, zlib.crc32(sample)]
