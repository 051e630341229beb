"""Keeps a run from writing over a file that it reads, or from writing one file twice.

Files are compared by inode, so links and redirects are seen through. A file that does not exist
yet is compared by where it would be, and against globs by whether they would match it.
"""

import glob
import os
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import NamedTuple

from streampipe.errors import OptionError

_STANDARD = "-"
_STREAM_NAMES = (_STANDARD, "/dev/stdout", "/dev/stderr")


class FileUse(NamedTuple):
    user: str
    """As a message names it, such as `the source "wire"`."""
    path: str
    writes: bool
    option: tuple[str, ...] = ()
    """Where a config gives the path."""

    def status(self) -> os.stat_result | None:
        with suppress(OSError, ValueError):
            return os.fstat(int(self.writes)) if self.path == _STANDARD else os.stat(self.path)
        return None


def check_files(uses: Sequence[FileUse], known: Sequence[FileUse] = ()) -> None:
    """Raises `OptionError` for a clash among `uses`, or between them and those `known` to agree."""
    pairs = [(use, other) for use in reversed(uses) for other in (*uses, *known)]
    pairs += [(other, use) for use in uses for other in known]
    for writer, other in pairs:
        if writer.writes and writer.user != other.user and (problem := _clash(writer, other)):
            raise OptionError(writer.option, problem)


def is_written(status: os.stat_result, uses: Iterable[FileUse]) -> bool:
    """Whether it is one of the files written, or is where stdout or stderr goes."""
    written = [use.status() for use in uses if use.writes]
    for descriptor in (1, 2):
        with suppress(OSError):
            written.append(os.fstat(descriptor))
    return any(each and os.path.samestat(each, status) for each in written)


def _clash(writer: FileUse, other: FileUse) -> str | None:
    status, is_stream = writer.status(), writer.path in _STREAM_NAMES
    if status and not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
        return None  # a device or a pipe holds nothing that could be destroyed
    if is_stream and other.writes and other.path in _STREAM_NAMES:
        return None
    is_glob = not other.writes and glob.has_magic(other.path) and not os.path.exists(other.path)
    if _STANDARD not in (writer.path, other.path) and not is_stream:
        if os.path.realpath(writer.path) == os.path.realpath(other.path):
            return f"{other.user} uses {writer.path} too"
        if is_glob and _would_match(other.path, writer.path):
            return f"{other.user} uses {writer.path} too, since it matches {other.path}"
    for path in glob.iglob(other.path, recursive=True) if is_glob and status else [other.path]:
        found = other._replace(path=path)
        if status and (same := found.status()) and os.path.samestat(status, same):
            return f"{other.user} uses {_name(found)}, which is the same file as {_name(writer)}"
    return None


def _name(use: FileUse) -> str:
    return ("stdout" if use.writes else "stdin") if use.path == _STANDARD else use.path


def _would_match(pattern: str, path: str) -> bool:
    names = {os.path.abspath(path), os.path.realpath(path)}
    last = os.path.basename(pattern)
    names = {name for name in names if fnmatchcase(os.path.basename(name), last)}
    return bool(names) and any(
        _parts_match([*map(glob.escape, folder.rstrip(os.sep).split(os.sep)), *rest], parts)
        for folder, rest in _resolved(pattern)
        for parts in (name.split(os.sep) for name in names)
    )


def _resolved(pattern: str) -> Iterator[tuple[str, list[str]]]:
    """The real folders that each start of the pattern leads to, with the rest of the pattern."""
    parts = os.path.join(glob.escape(os.getcwd()), pattern).split(os.sep)
    for length in range(1, len(parts)):
        for folder in glob.iglob(os.sep.join([*parts[:length], ""]), recursive=True):
            yield os.path.realpath(folder), parts[length:]


def _parts_match(pattern: Sequence[str], parts: Sequence[str]) -> bool:
    """As `glob` matches: a wildcard stays within one name, and skips hidden ones."""
    if not pattern or not parts:
        return not pattern and not parts
    hidden = parts[0].startswith(".") and not pattern[0].startswith(".")
    if pattern[0] == "**":
        deeper = not hidden and (
            len(parts) == len(pattern) == 1 or _parts_match(pattern, parts[1:])
        )
        return deeper or _parts_match(pattern[1:], parts)
    matches = not hidden and fnmatchcase(parts[0], pattern[0])
    return matches and _parts_match(pattern[1:], parts[1:])
