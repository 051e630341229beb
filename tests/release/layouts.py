"""Reads stored bytes as docs/checkpoints.md describes them, with none of streampipe's code."""

import json
import struct
import zlib
from typing import NamedTuple

_HEADER = struct.Struct("<4s4sHQ")


class Stored(NamedTuple):
    tag: str
    version: int
    payload: bytes

    def sealed(self):
        body = _HEADER.pack(b"SPIP", self.tag.encode(), self.version, len(self.payload))
        body += self.payload
        return body + struct.pack("<I", zlib.crc32(body))


def envelopes(data):
    """Each whole envelope in `data`, an outer one before those that it holds."""
    start = -1
    while (start := data.find(b"SPIP", start + 1)) >= 0:
        _, tag, version, length = _HEADER.unpack_from(data, start)
        found = Stored(tag.decode("latin-1"), version, data[start + _HEADER.size :][:length])
        if data.startswith(found.sealed(), start):
            yield found


def layout_changes(released, today):
    """How `today`, which is `released` loaded and stored again, differs under the same version."""
    if today.tag != released.tag or today.version < released.version:
        return [f"{released.tag} {released.version} is written as {today.tag} {today.version}"]
    if today.version > released.version:
        return []
    advice = f"Raise the version of {released.tag}, and go on reading version {released.version}."
    if released.tag not in ("CKPT", "WNDW"):
        return [] if today == released else [f"The bytes of {released.tag} changed. {advice}"]
    # These two hold JSON, which may gain keys, and sketches, which have versions of their own.
    before, after = dict(_outline(released)), dict(_outline(today))
    return [
        f"{path} was {form}, and is {after.get(path, 'gone')}. {advice}"
        for path, form in before.items()
        if after.get(path) != form
    ]


def _outline(stored):
    payload = stored.payload
    if stored.tag == "WNDW":
        heading, payload = _split("<I", payload)
        yield from _forms("WNDW.heading", heading, b"")
    yield from _forms(stored.tag, *_split("<Q", payload))


def _split(length_format, data):
    start = struct.calcsize(length_format)
    end = start + struct.unpack_from(length_format, data)[0]
    return json.loads(data[start:end]), data[end:]


def _forms(path, value, blobs):
    match value:
        case {"$bytes": [start, end]}:
            blob = blobs[start:end]
            yield path, blob[4:8].decode() if blob.startswith(b"SPIP") else "bytes"
        case {"$array": [dtype, shape, _]}:
            yield path, f"a {len(shape)}-dimensional array of {dtype}"
        case dict():
            for key, item in value.items():
                yield from _forms(f"{path}.{key}", item, blobs)
        case list():
            for index, item in enumerate(value):
                yield from _forms(f"{path}[{index}]", item, blobs)
        case _:
            yield path, type(value).__name__
