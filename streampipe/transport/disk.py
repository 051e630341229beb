"""What it takes for a file to outlast a power cut."""

import os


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
