"""A source that reads files one after another, and can resume in the middle of one."""

import os
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress

from streampipe.batch import Batch
from streampipe.component import Context, Reading, State
from streampipe.component.parser import FileParser, Parser
from streampipe.errors import ConfigError, InputError
from streampipe.sources.files.byte_stream import ByteStream, Stopped
from streampipe.sources.files.parsing import BUFFER_BYTES, parse_stream
from streampipe.sources.files.paths import STDIN, expand, is_pipe
from streampipe.sources.threaded import ThreadedSource

_FINGERPRINTED_BYTES = 1 << 16


class FileSequence(ThreadedSource):
    """Gives each file to a parser of its own, which `new_parser` makes from the file's name."""

    def __init__(
        self,
        context: Context,
        patterns: list[str],
        new_parser: Callable[[str], Parser],
        *,
        may_rotate: bool = False,
        buffer_bytes: int = BUFFER_BYTES,
    ) -> None:
        self.live = any(map(is_pipe, patterns))
        self._context = context
        self._patterns = patterns
        self._new_parser = new_parser
        self._paths: list[str] = []
        self._sizes: list[int] = []
        self._bytes_read = 0
        self._resume: State = None
        self._may_rotate, self._buffer_bytes = may_rotate, buffer_bytes
        self._rotated: list[str] = []
        """The rotations of the file that the checkpoint was in, which come before it."""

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
                path, earlier = self._paths[index], begun
                rotated, self._rotated = self._rotated, []
                for now_at in [*rotated, path]:
                    if self._context.checkpointed:
                        begun = [*earlier, [path, *_fingerprint_of(now_at)]]
                    for reading in self._read_file(now_at, sum(self._sizes[:index]), begun):
                        yield reading
                        if self.stopping and not self.live:
                            return

    def _read_file(self, path: str, before: int, begun: list[State]) -> Iterator[Reading]:
        with ByteStream(path, lambda: self.stopping) as stream:
            parser, offset = self._new_parser(stream.name), 0
            if self._resume:
                offset = self._resume["offset"]
                parser.restore(self._resume["parser"])
                self._resume = None
            for batch, taken, bytes_read in _parsed(
                path, stream, parser, offset, self._buffer_bytes
            ):
                offset += taken
                self._bytes_read = before + bytes_read
                if stream.is_pipe:
                    self.note_age(batch)
                position = None
                if self._context.checkpointed:
                    position = {"files": begun, "offset": offset, "parser": parser.save()}
                yield parser.reading(batch, position)
            if stream.cut_short:
                self._context.warn(f"{stream.name}: the compressed data is cut short", topic="cut")

    def _check_unchanged(self, begun: list[State]) -> None:
        """The files read so far must be as they were, though the last may have grown or rotated."""
        for index, (path, size, checksum) in enumerate(begun):
            if self._paths[index : index + 1] != [path]:
                raise InputError(
                    f"the checkpoint has read {path}, which is no longer input {index + 1}"
                )
            last = index == len(begun) - 1
            with open(path, "rb") as file:
                same = _fingerprint(file.fileno(), size) == checksum
            if same and (self._sizes[index] == size or (last and self._sizes[index] > size)):
                continue
            if not (last and self._may_rotate and self._find_rotated(path, size, checksum)):
                raise InputError(f"{path} has changed since the checkpoint was written")

    def _find_rotated(self, path: str, size: int, checksum: int) -> bool:
        from streampipe.sources.files import rotation

        old = rotation.find_rotated(path, lambda opened: _fingerprint(opened, size) == checksum)
        if old is None or old in map(os.path.realpath, self._paths):
            return False
        self._rotated = [old, *rotation.rotated_since(path, old, self._context.warn)]
        return True


def _parsed(
    path: str, stream: ByteStream, parser: Parser, offset: int, buffer_bytes: int
) -> Iterator[tuple[Batch, int, int]]:
    """Each batch from `offset` on, how far it moves the offset, and the file's bytes behind it."""
    if isinstance(parser, FileParser) and not stream.is_pipe:
        with open(path, "rb") as file:
            for batch, taken in parser.read(file, offset):
                yield batch, taken, round(parser.share_read * _size(path))
        return
    if offset:
        stream.skip(offset)
    for batch, taken in parse_stream(stream, parser, buffer_bytes):
        yield batch, taken, stream.raw_bytes_read


def _size(path: str) -> int:
    return 0 if path == STDIN else os.path.getsize(path)


def _fingerprint_of(path: str) -> tuple[int, int]:
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        return size, _fingerprint(file.fileno(), size)


def _fingerprint(descriptor: int, size: int) -> int:
    """Identifies a file's first `size` bytes by their start, middle and end."""
    count = min(size, _FINGERPRINTED_BYTES)
    places = (0, (size - count) // 2, size - count)
    return zlib.crc32(b"".join(os.pread(descriptor, count, place) for place in places))
