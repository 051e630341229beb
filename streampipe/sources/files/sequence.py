"""A source that reads files one after another, and can resume in the middle of one."""

import os
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

from streampipe.batch import Batch
from streampipe.component import Context, Reading, State, Wanted
from streampipe.component.parser import FileParser, Parser
from streampipe.errors import ConfigError, InputError
from streampipe.event_time import Gap, batch_time, gap_after
from streampipe.sources.files.byte_stream import ByteStream, Stopped
from streampipe.sources.files.parsing import BUFFER_BYTES, parse_stream
from streampipe.sources.files.paths import STDIN, expand, is_pipe
from streampipe.sources.threaded import ThreadedSource

_FINGERPRINTED_BYTES = _PEEK_BYTES = 1 << 16

Parsers: TypeAlias = Callable[[Context], Callable[[str], Parser]]
"""Gives a function that makes each file's parser from the file's name."""


class _Quiet(Context):
    def warn(self, message: str, *, topic: str | None = None, once: bool = False) -> None:
        pass


class FileSequence(ThreadedSource):
    """Gives each file to a parser of its own."""

    def __init__(
        self,
        context: Context,
        patterns: list[str],
        parsers: Parsers,
        *,
        may_rotate: bool = False,
        buffer_bytes: int = BUFFER_BYTES,
    ) -> None:
        self.live = any(map(is_pipe, patterns))
        self.finished = not self.live
        self._context = context
        self._patterns = patterns
        self._parsers, self._new_parser = parsers, parsers(context)
        self._all_paths: list[str] = []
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
        self._find_files()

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
                    for reading in self._with_gap(now_at, index, begun):
                        yield reading
                        if self.stopping and not self.live:
                            return

    def first_time(self, path: str) -> int | None:
        """The time at the start of a file, from a look that counts nothing and warns of nothing."""
        if path == STDIN or is_pipe(path):
            return None
        new_parser = self._parsers(_Quiet(wanted=Wanted(frozenset({"ts"}))))
        with suppress(InputError, OSError), ByteStream(path) as stream:
            for batch, _, _ in _parsed(path, stream, new_parser(path), 0, _PEEK_BYTES):
                if len(batch):
                    return batch_time(batch.take(slice(16)))
        return None

    def _find_files(self, others: list[str] | None = None) -> None:
        """`others` are all of the source's files, if this sequence reads only some."""
        self._paths = expand(self._patterns)
        self._all_paths = others or self._paths
        self._sizes = [_size(path) for path in self._paths]
        if self._resume:
            self._check_unchanged(self._resume)

    def _with_gap(self, path: str, index: int, begun: list[State]) -> Iterator[Reading]:
        """A file's readings. If it ends at damage, one says which stretch of time is short.

        With checkpoints that is the last one with records, so that no checkpoint falls between.
        """
        last, resumed, gap, failure = Batch(), bool(self._resume), None, None
        held: list[Reading] = []
        try:
            for reading in self._read_file(path, sum(self._sizes[:index]), begun):
                if reading.gap or (reading.tally and "truncated" in reading.tally.dropped):
                    gap = Gap()
                if len(reading.batch) or not self._context.checkpointed:
                    yield from held
                    held, last = [], reading.batch if len(reading.batch) else last
                if self._context.checkpointed:
                    held.append(replace(reading, gap=None))
                else:
                    yield replace(reading, gap=None)
        except InputError as error:
            failure = error
        if failure:
            gap = gap_after(last, []) if index == len(self._paths) - 1 else Gap()
        elif gap and (len(last) or not resumed):
            gap = gap_after(last, (self.first_time(p) for p in self._all_paths if p != path))
        else:
            gap = None
        if gap:
            held[:1] = [replace(held[0], gap=gap) if held else Reading(Batch(), gap=gap)]
        yield from held
        if failure:
            raise failure

    def _read_file(self, path: str, before: int, begun: list[State]) -> Iterator[Reading]:
        with ByteStream(path, lambda: self.stopping) as stream:
            parser, offset, position = self._new_parser(stream.name), 0, self._resume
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
                if self._context.checkpointed:
                    position = {"files": begun, "offset": offset, "parser": parser.save()}
                yield parser.reading(batch, position)
            if stream.cut_short:
                self._context.warn(f"{stream.name}: the compressed data is cut short", topic="cut")
                yield Reading(Batch(), position, gap=Gap())

    def _check_unchanged(self, position: State) -> None:
        """The files read so far must be as they were, though the last may have grown or rotated."""
        begun = position["files"]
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
