"""Where a log went when it was rotated, and which logs came between it and the present one."""

import os
import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from typing import IO

from streampipe.errors import InputError
from streampipe.sources.files.byte_stream import ByteStream, is_compressed
from streampipe.sources.files.paths import natural_order

_PACKED = re.compile(r"\.(gz|zst|xz|bz2)$")
_COARSEST_TIME = 2 * 10**9  # a copy may keep a file's time only to the second, or on FAT to two
_DIGITS = re.compile(r"\d+")


def neighbours(path: str) -> list[tuple[str, os.stat_result]]:
    """The files in the folder that `path` really is in, the last to be written first."""
    found = []
    with suppress(OSError), os.scandir(os.path.dirname(os.path.realpath(path))) as entries:
        for entry in entries:
            with suppress(OSError):
                if entry.is_file():
                    found.append((entry.path, entry.stat()))
    return sorted(found, key=lambda each: -each[1].st_mtime_ns)


def could_be_rotation(candidate: str, path: str) -> bool:
    """Whether the name is like app.log.1, app.log-20260105.gz, app.1.log or app.log.old."""
    name = os.path.basename(os.path.realpath(path))
    stem, suffix = map(re.escape, os.path.splitext(_PACKED.sub("", name)))
    counted = re.escape(re.sub(r"\.\d+$", "", name))
    mark = r"[._-](\d[\dT:._-]*|old|bak)"
    found = _PACKED.sub("", os.path.basename(candidate))
    return os.path.basename(candidate) != name and bool(
        re.fullmatch(f"{counted}{mark}|{stem}({mark})?{suffix}", found)
    )


def open_unpacked(path: str) -> IO[bytes]:
    """The file, or if it is compressed a nameless copy that is not."""
    file = open(path, "rb", buffering=0)  # noqa: SIM115
    if not is_compressed(os.pread(file.fileno(), 16, 0)):
        return file
    file.close()
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    buffer = memoryview(bytearray(1 << 20))
    try:
        with ByteStream(path) as stream:
            while count := stream.fill(buffer):
                copy.write(buffer[:count])
        copy.flush()
    except BaseException:
        copy.close()
        raise
    return copy


def find_rotated(path: str, is_it: Callable[[int], bool], written: int = 0) -> str | None:
    """The rotation of `path` whose descriptor satisfies `is_it`, and is no older than `written`."""
    for candidate, status in neighbours(path):
        if status.st_mtime_ns >= written - _COARSEST_TIME and could_be_rotation(candidate, path):
            with suppress(OSError, InputError):
                with open(candidate, "rb") as file:
                    if is_it(file.fileno()):
                        return candidate
                with open_unpacked(candidate) as unpacked:
                    if is_it(unpacked.fileno()):
                        return candidate
    return None


def rotated_since(path: str, old: str, warn: Callable[[str], None]) -> list[str]:
    """The rotations of `path` that are newer than `old` by both name and time, oldest first."""
    written = dict(neighbours(path))
    if old not in written:
        return []
    later = {}
    for name, status in written.items():
        alike = _name_pattern(name) == _name_pattern(old) and could_be_rotation(name, path)
        if not alike or _age(name) == _age(old):
            continue
        by_name, lead = _age(name) > _age(old), status.st_mtime_ns - written[old].st_mtime_ns
        # Compressing `old` may have given it a new time.
        if by_name and (lead >= 0 or _PACKED.search(old)):
            if not _PACKED.search(name) or _PACKED.sub("", name) not in written:
                later[name] = _age(name)
        elif by_name or lead > 0:
            warn(f"{name} is not read: its name and mtime disagree on whether it follows {old}")
    return sorted(later, key=later.__getitem__)


def _name_pattern(name: str) -> str:
    return _DIGITS.sub("0", _PACKED.sub("", name))


def _age(name: str) -> list[str | int]:
    """Greater for a newer file. A counter goes up with age, and a date does not."""
    parts = natural_order(_PACKED.sub("", os.path.basename(name)))
    dated = re.search(r"20\d\d[-_.]?[01]\d[-_.]?[0-3]\d|\d{10}", os.path.basename(name))
    return parts if dated else [-part if isinstance(part, int) else part for part in parts]
