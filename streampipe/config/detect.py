"""The source that suits a user's files, for the commands that take no config."""

import re

from streampipe.component import SourceSpec
from streampipe.errors import InputError
from streampipe.formats.capture.parser import is_capture
from streampipe.sources.files.byte_stream import first_bytes
from streampipe.sources.files.paths import expand
from streampipe.sources.pcap import Pcap

_CAPTURE_NAME = re.compile(r"\.(pcap|pcapng|cap)\d*(\.(gz|zst|xz|bz2))?$", re.IGNORECASE)


def source_for(paths: list[str]) -> SourceSpec:
    """`Pcap` for captures, or else `File`. It waits for a pipe's first bytes, and keeps them."""
    is_packets = {
        path: bool(_CAPTURE_NAME.search(path)) or is_capture(first_bytes(path))
        for path in expand(paths)
    }
    if all(is_packets.values()):
        return Pcap(paths)
    if any(is_packets.values()):
        log, *_, capture = sorted(is_packets, key=is_packets.__getitem__)
        raise InputError(f"{capture} is a capture and {log} is not. Give one kind at a time.")
    from streampipe.sources.file import File

    return File(paths)
