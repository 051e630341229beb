"""From the paths and patterns that a user gives to the files that they mean."""

import glob
import os
import re
import stat

from streampipe.errors import InputError

STDIN = "-"


def expand(patterns: list[str]) -> list[str]:
    """Patterns in the order given, and each one's matches in natural order: cap2 before cap10."""
    paths = []
    for pattern in patterns:
        if pattern == STDIN or os.path.exists(pattern):
            refuse_folder(pattern)
            paths.append(pattern)
        elif found := matches(pattern):
            paths.extend(found)
        elif glob.has_magic(pattern):
            raise InputError(f"no file matches {pattern}")
        else:
            raise InputError(f"{pattern}: no such file")
    return paths


def refuse_folder(path: str) -> None:
    if os.path.isdir(path) and path != STDIN:
        inside = os.path.join(path, "*")
        raise InputError(f'{path} is a folder. To read its files, write "{inside}".')


def matches(pattern: str) -> list[str]:
    found = (path for path in glob.iglob(pattern, recursive=True) if not os.path.isdir(path))
    return sorted(found, key=natural_order)


def is_pipe(path: str) -> bool:
    """Whether `path` gives its bytes as they arrive, and only once."""
    try:
        mode = (os.fstat(0) if path == STDIN else os.stat(path)).st_mode
    except OSError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def natural_order(path: str) -> list[str | int]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path))]
