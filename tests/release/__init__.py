"""Holds today's code to what each release offered and stored.

Each release has a folder here, named for its commit. With that release installed, and no other
copy of streampipe on the path, record it so:

    python -m tests.release.fixtures tests/release/COMMIT
    python -m tests.release.surface > tests/release/COMMIT/surface.json

A record is never edited. This package uses only streampipe's public surface, and none of the
other tests' modules, so that it runs on any release and private modules are free to move.
"""

from pathlib import Path

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
