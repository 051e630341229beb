"""Templates: how they are sent, and which of their fields go where."""

import struct
from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from streampipe.packets.flow_export._reader import Role, Template
from streampipe.packets.flow_export._records import Slot

MAX_FIELDS = 512
_ENTERPRISE = 0x8000
_REVERSE = 29305 << 16  # the enterprise of RFC 5103's fields for the other direction
_UNKNOWN, _INPUT_INTERFACE, _V9_INTERFACE_SCOPE = 0, 10, 2


class TimeForm(IntEnum):
    UPTIME = 1
    SECONDS = 2
    MILLISECONDS = 3
    NTP = 4
    MICROSECONDS_AGO = 5


# The numbers are IANA's "IPFIX Information Elements". The first that a template has is used.
_NUMBERS: dict[Slot, tuple[int, ...]] = {
    Slot.BYTES: (1, 231, 85, 23, 352),
    Slot.PACKETS: (2, 298, 86, 24),
    Slot.REVERSE_BYTES: (_REVERSE | 1, 232, _REVERSE | 85),
    Slot.REVERSE_PACKETS: (_REVERSE | 2, 299, _REVERSE | 86),
    Slot.PROTO: (4,),
    Slot.SRC_PORT: (7, 182, 180),
    Slot.DST_PORT: (11, 183, 181),
    Slot.TCP_FLAGS: (6,),
    Slot.REVERSE_FLAGS: (_REVERSE | 6,),
    Slot.TOS: (5,),
    Slot.TTL: (192, 52),
    Slot.VLAN: (58, 243),
    Slot.INPUT: (_INPUT_INTERFACE,),
    Slot.OUTPUT: (14,),
    Slot.SRC_AS: (16,),
    Slot.DST_AS: (17,),
    Slot.START: (156, 154, 152, 158, 22, 150),
    Slot.END: (157, 155, 153, 159, 21, 151),
    Slot.BOOTED: (160,),
    Slot.SAMPLER: (302, 48),
    Slot.SAMPLING_RATE: (50, 34),
    Slot.SELECTED: (305, 309),
    Slot.SKIPPED: (306,),
    Slot.POPULATION: (310,),
}
_ADDRESSES = {
    (8, 4): Slot.SRC,
    (27, 16): Slot.SRC,
    (12, 4): Slot.DST,
    (28, 16): Slot.DST,
    (15, 4): Slot.NEXT_HOP,
    (62, 16): Slot.NEXT_HOP,
}
_TIME_FORMS = {
    **dict.fromkeys((21, 22), TimeForm.UPTIME),
    **dict.fromkeys((150, 151), TimeForm.SECONDS),
    **dict.fromkeys((152, 153), TimeForm.MILLISECONDS),
    **dict.fromkeys((154, 155, 156, 157), TimeForm.NTP),
    **dict.fromkeys((158, 159), TimeForm.MICROSECONDS_AGO),
}
_OF_FLOWS = {Slot.BYTES, Slot.PACKETS, Slot.SRC, Slot.DST}
_OF_OPTIONS = {Slot.SAMPLING_RATE, Slot.SELECTED, Slot.BOOTED}

Field = tuple[int, int]
"""An element's number, with its enterprise above the low 16 bits, and its size."""


class Definition(NamedTuple):
    """A template from the wire, or else what is wrong with it."""

    number: int
    template: Template | None
    problem: str = ""


def compiled(is_options: bool, fields: Sequence[Field]) -> Template:
    """Raises ValueError for a template that no record can be read by."""
    if len(fields) > MAX_FIELDS:
        raise ValueError(f"it has more than {MAX_FIELDS} fields")
    numbers = {element for element, size in fields if 0 < size <= 8}
    slots, blank = {}, [0] * Slot.WIDTH
    for slot, elements in _NUMBERS.items():
        if element := next((each for each in elements if each in numbers), None):
            slots[element] = slot
            if slot in (Slot.START, Slot.END):
                blank[Slot.START_FORM if slot == Slot.START else Slot.END_FORM] = _TIME_FORMS[
                    element
                ]
    steps: list[tuple[int, int]] = [
        (_ADDRESSES.get((element, size)) or (slots.pop(element, 0) if size <= 8 else 0), size)
        for element, size in fields
        if size
    ]
    role, telling = (Role.OPTIONS, _OF_OPTIONS) if is_options else (Role.FLOWS, _OF_FLOWS)
    if telling.isdisjoint(slot for slot, _ in steps):
        role = Role.IGNORED
    return Template(role, steps, blank, [is_options, [list(field) for field in fields]])


V5 = compiled(
    False,
    [
        *((8, 4), (12, 4), (15, 4), (10, 2), (14, 2), (2, 4), (1, 4), (22, 4), (21, 4), (7, 2)),
        *((11, 2), (_UNKNOWN, 1), (6, 1), (4, 1), (5, 1), (16, 2), (17, 2), (_UNKNOWN, 4)),
    ],
)


@lru_cache(maxsize=64)  # exporters send the same bytes again and again
def read_templates(version: int, set_number: int, data: bytes) -> tuple[Definition, ...]:
    """The templates in a set. Sets of other kinds, which are reserved, have none."""
    kinds = {0: False, 1: True} if version == 9 else {2: False, 3: True}
    return tuple(_read(version, kinds[set_number], data)) if set_number in kinds else ()


def _read(version: int, is_options: bool, data: bytes) -> Iterator[Definition]:
    at, end = 0, len(data.rstrip(b"\0"))
    while at < end and len(data) - at >= 4:
        number = int.from_bytes(data[at : at + 2])
        try:
            fields, at = _read_fields(version, is_options, data, at + 2)
        except struct.error:
            yield Definition(number, None, "it runs past the end of its set")
            return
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
        if index < scopes:  # v9 numbers its scopes apart from its fields
            element = _INPUT_INTERFACE if element == _V9_INTERFACE_SCOPE else _UNKNOWN
        elif version == 10 and element & _ENTERPRISE:
            element = struct.unpack_from(">I", data, at)[0] << 16 | element & ~_ENTERPRISE
            at += 4
        fields.append((element, size))
    return fields, at
