"""Takes stored bytes out of their envelope, and seals them again so that the checksum passes.

Many payloads are a length, that much JSON, and arrays. The length is left out of the input and
worked out again, so that the JSON can change size.
"""

from streampipe import envelope

AFTER_JSON = b"\n<arrays>"


def opened(stored: bytes) -> tuple[bytes, int, bytes]:
    """The tag, the version and the payload."""
    _, tag, version, _ = envelope.HEADER.unpack_from(stored)
    return tag, version, envelope.unseal(stored, tag, version, "seed")[1]


def without_length(payload: bytes, width: int) -> bytes:
    end = width + int.from_bytes(payload[:width], "little")
    return payload[width:end] + AFTER_JSON + payload[end:]


def with_length(data: bytes, width: int) -> bytes:
    outline, _, arrays = data.partition(AFTER_JSON)
    return len(outline).to_bytes(width, "little") + outline + arrays
