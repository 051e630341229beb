"""The wrapper around everything that streampipe stores: sketches, states and checkpoints.

Layout, little-endian: `SPIP`, a 4-byte tag, a 16-bit format version, a 64-bit payload length,
the payload, and the CRC-32 of all that precedes it.
"""

import struct
import zlib

from streampipe.errors import InputError

MAGIC = b"SPIP"
HEADER = struct.Struct("<4s4sHQ")
_CHECKSUM = struct.Struct("<I")
OVERHEAD = HEADER.size + _CHECKSUM.size


def seal(tag: bytes, version: int, payload: bytes) -> bytes:
    """Wrap `payload`. `tag` is four bytes that name what it holds."""
    return b"".join(sealed_parts(tag, version, payload))


def sealed_parts(tag: bytes, version: int, payload: bytes) -> tuple[bytes, bytes, bytes]:
    """The same bytes as `seal` gives, without copying a large payload."""
    header = HEADER.pack(MAGIC, tag, version, len(payload))
    return header, payload, _CHECKSUM.pack(zlib.crc32(payload, zlib.crc32(header)))


def unseal(data: bytes, tag: bytes, newest_version: int, what: str) -> tuple[int, bytes]:
    """Check `data` and return its format version and payload. `what` names it in errors."""
    if len(data) < OVERHEAD or data[:4] != MAGIC:
        raise InputError(f"these bytes are not a stored {what}")
    _, found_tag, version, length = HEADER.unpack_from(data)
    if length != len(data) - OVERHEAD:
        raise InputError(
            f"the stored {what} is damaged: it has {len(data)} bytes, not {length + OVERHEAD}"
        )
    body = memoryview(data)[: -_CHECKSUM.size]
    if _CHECKSUM.unpack_from(data, len(body))[0] != zlib.crc32(body):
        raise InputError(f"the stored {what} is damaged: its checksum does not match")
    if found_tag != tag:
        raise InputError(f"these bytes hold a {found_tag.decode('latin-1')!r}, not a {what}")
    if not 1 <= version <= newest_version:
        raise InputError(
            f"the stored {what} has format version {version}, and this release reads up to "
            f"{newest_version}. Upgrade streampipe."
        )
    return version, bytes(body[HEADER.size :])
