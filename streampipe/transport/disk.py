"""What it takes for a file to outlast a power cut, or a new start."""

import os
from contextlib import suppress
from itertools import count

from streampipe.errors import StreampipeError


def sync_folder(path: str | os.PathLike[str]) -> None:
    """Syncing a file saves its bytes. Its name is saved only with its folder."""
    try:
        folder = os.open(path, os.O_RDONLY)
    except PermissionError:  # a folder that can be written to, but not listed
        return
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def unused_name(path: str) -> str:
    """`path` with `.old` added, or `.old2` and so on if that is taken."""
    names = (f"{path}.old{number if number > 1 else ''}" for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def set_aside(path: str) -> str:
    """Rename an old output to keep it. A link stays, and leads to the file that comes next."""
    real = os.path.realpath(path) if os.path.islink(path) else path
    try:
        os.rename(real, kept := unused_name(real))
    except OSError as error:
        problem = f"{path} holds an earlier output, and cannot be renamed: {error.strerror}"
        raise StreampipeError(f"{problem}. Move it away.") from error
    return kept


def make_folders(path: str) -> list[str]:
    """Returns those that it had to make, the innermost first."""
    missing, folder = [], os.path.abspath(path)
    while not os.path.lexists(folder):
        missing.append(folder)
        folder = os.path.dirname(folder)
    os.makedirs(path or ".", exist_ok=True)
    return missing


def remove_folders(folders: list[str]) -> None:
    """Undo `make_folders`, unless something has been put there."""
    with suppress(OSError):
        for folder in folders:
            os.rmdir(folder)
