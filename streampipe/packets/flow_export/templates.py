"""Templates, as they are sent."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from streampipe.packets.flow_export._template import Template
from streampipe.packets.flow_export.elements import UNKNOWN, Field, compiled

TEMPLATE_SETS = {(9, 0): False, (9, 1): True, (10, 2): False, (10, 3): True}
"""By version and set number, whether its templates are for options. Other numbers are reserved."""
_ENTERPRISE = 0x8000
# Version 9 numbers its scopes apart from its fields. These are interface, line card and template.
_V9_SCOPES = {2: 10, 3: 141, 5: 145}


class Definition(NamedTuple):
    """A template from the wire, or else what is wrong with it. With neither, it is a withdrawal."""

    number: int
    template: Template | None
    problem: str = ""


@lru_cache(maxsize=64)  # exporters send the same bytes again and again
def read_templates(version: int, set_number: int, data: bytes) -> tuple[Definition, ...]:
    return tuple(_read(version, TEMPLATE_SETS[version, set_number], data))


def _read(version: int, is_options: bool, data: bytes) -> Iterator[Definition]:
    at, end = 0, len(data.rstrip(b"\0"))
    while at < end and len(data) - at >= 4:
        number = int.from_bytes(data[at : at + 2])
        try:
            fields, at = _read_fields(version, is_options, data, at + 2)
        except struct.error:
            yield Definition(number, None, "it runs past the end of its set")
            return
        if version == 10 and not fields:
            yield Definition(number, None)
            continue
        try:
            if number < 256:
                raise ValueError("its number is reserved")
            yield Definition(number, compiled(is_options, fields))
        except ValueError as error:
            yield Definition(number, None, str(error))


def _read_fields(version: int, is_options: bool, data: bytes, at: int) -> tuple[list[Field], int]:
    (count,) = struct.unpack_from(">H", data, at)
    at, scopes = at + 2, 0
    if is_options and version == 9:  # it gives sizes in bytes, where the others give a count
        scopes = count // 4
        count, at = scopes + struct.unpack_from(">H", data, at)[0] // 4, at + 2
    elif is_options and count:
        at += 2
    fields = []
    for index in range(count):
        element, size = struct.unpack_from(">HH", data, at)
        at += 4
        if index < scopes:
            element = _V9_SCOPES.get(element, UNKNOWN)
        elif version == 10 and element & _ENTERPRISE:
            element = struct.unpack_from(">I", data, at)[0] << 16 | element & ~_ENTERPRISE
            at += 4
        fields.append((element, size))
    return fields, at
