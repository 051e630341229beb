"""Which information elements are read, and into which slots.

The numbers are those of IANA's "IPFIX Information Elements", which v9 shares.
"""

from collections.abc import Sequence
from enum import IntEnum

from streampipe.packets.flow_export._records import Slot, Trait
from streampipe.packets.flow_export._template import Role, Template

MAX_FIELDS = 512
UNKNOWN = 0
_REVERSE = 29305 << 16  # the enterprise of RFC 5103's fields for the other direction
_FLOW_ID, _FRAME_SECTIONS, _IP_SECTION = 148, (315, 104), 313

Field = tuple[int, int]
"""An element's number, with its enterprise above the low 16 bits, and its size."""


class TimeForm(IntEnum):
    UPTIME = 1
    SECONDS = 2
    MILLISECONDS = 3
    NTP = 4
    MICROSECONDS_AGO = 5


# Options have no counts, times or flags, so what only they have borrows those slots.
SELECTORS = Slot.SAMPLER, Slot.TCP_FLAGS, Slot.REVERSE_FLAGS
HASH_RANGE, HASH_SELECTED = (Slot.PACKETS, Slot.BYTES), (Slot.START, Slot.END)
SCOPE_DOMAIN, SCOPE_TEMPLATE = Slot.FRAME_TYPE, Slot.FRAME_OFFSET

# In these three, the first element of each slot that a template has is used.
_SHARED: dict[Slot, tuple[int, ...]] = {
    Slot.INPUT: (10, 252),
    Slot.OUTPUT: (14, 253),
    Slot.BOOTED: (160,),
    Slot.SAMPLER: (302, 48),
    Slot.SEQUENCE: (301,),
    Slot.LINE_CARD: (141,),
    Slot.METER: (143,),
    Slot.POINT: (138,),
    Slot.PROBABILITY: (311,),
}
_IN_OPTIONS: dict[Slot, tuple[int, ...]] = {
    **_SHARED,
    **dict(zip((*HASH_RANGE, *HASH_SELECTED), [(329,), (330,), (331,), (332,)], strict=True)),
    SCOPE_DOMAIN: (149,),
    SCOPE_TEMPLATE: (145,),
}
_IN_FLOWS: dict[Slot, tuple[int, ...]] = {
    **_SHARED,
    Slot.BYTES: (1, 231, 85, 352, 171, 353),
    Slot.PACKETS: (2, 298, 86, 430, 172, 431),
    Slot.OUT_BYTES: (23,),
    Slot.OUT_PACKETS: (24,),
    Slot.REVERSE_BYTES: (_REVERSE | 1, 232, _REVERSE | 85, _REVERSE | 23, _REVERSE | 352),
    Slot.REVERSE_PACKETS: (_REVERSE | 2, 299, _REVERSE | 86, _REVERSE | 24, _REVERSE | 430),
    Slot.PROTO: (4,),
    Slot.SRC_PORT: (7, 182, 180),
    Slot.DST_PORT: (11, 183, 181),
    Slot.TCP_FLAGS: (6,),
    Slot.REVERSE_FLAGS: (_REVERSE | 6,),
    Slot.TOS: (5,),
    Slot.TTL: (192, 52),
    Slot.VLAN: (58, 243),
    Slot.SRC_AS: (16,),
    Slot.DST_AS: (17,),
    Slot.START: (156, 154, 152, 158, 22, 150),
    Slot.END: (157, 155, 153, 159, 21, 151, 325, 324, 323, 322),
    Slot.DIRECTION: (61,),
    Slot.EVENT: (233, 40005),  # the second is Cisco's, from before there was a standard one
    Slot.END_REASON: (136,),
    Slot.LENGTH: (312, 103),
    Slot.FRAME_OFFSET: (409, 102),
    Slot.FRAME_TYPE: (408,),
}
# A template may have the elements of several methods, and leave those not in use as zeros.
_SAMPLING = {
    **dict.fromkeys((34, 50), Slot.SAMPLING_RATE),
    **dict.fromkeys((305, 307, 309, 396, 398), Slot.SELECTED),
    **dict.fromkeys((306, 308, 397, 399), Slot.SKIPPED),
    310: Slot.POPULATION,
}
_TIME_SPACES = {307: 308, 398: 399}  # a time spent sampling gives no rate without its pause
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
    **dict.fromkeys((150, 151, 322), TimeForm.SECONDS),
    **dict.fromkeys((152, 153, 323), TimeForm.MILLISECONDS),
    **dict.fromkeys((154, 155, 156, 157, 324, 325), TimeForm.NTP),
    **dict.fromkeys((158, 159), TimeForm.MICROSECONDS_AGO),
}
_OBSERVATION_TIMES = {322, 323, 324, 325}
_COUNTERS = Slot.PACKETS, Slot.BYTES, Slot.REVERSE_PACKETS, Slot.REVERSE_BYTES
_TOTALS = {85, 86, 171, 172, 353, 431, _REVERSE | 85, _REVERSE | 86}
_FIREWALL_COUNTS = {231, 232, 298, 299}
_LAST_RESORTS = {Slot.OUT_BYTES: {352, 171, 353}, Slot.OUT_PACKETS: {430, 172, 431}}
_WHOLE_DEVICE = {130, 131, 144}  # as scopes: the exporter's address, or its exporting process
# Elements with no column that tell flows apart: ICMP types, prefixes, MAC addresses, EtherType,
# inner VLAN, VRF, top MPLS label, virtual network and application.
_OTHER_KEYS = {32, 139, 176, 177, 178, 179, 44, 45, 169, 170, 56, 80, 256, 245, 234, 70, 351, 95}

_OF_FLOWS = {*_COUNTERS, Slot.OUT_BYTES, Slot.OUT_PACKETS, Slot.SRC, Slot.DST, Slot.FRAME}
_OF_OPTIONS = {
    *(Slot.SAMPLING_RATE, Slot.SELECTED, Slot.PROBABILITY, *HASH_SELECTED),
    *(Slot.SEQUENCE, Slot.BOOTED),
}


def compiled(is_options: bool, fields: Sequence[Field]) -> Template:
    """Raises ValueError for a template that no record can be read by."""
    if len(fields) > MAX_FIELDS:
        raise ValueError(f"it has more than {MAX_FIELDS} fields")
    present = [field for field in fields if field[1]]
    blank = [0] * Slot.WIDTH
    if is_options:
        slots = _options_slots(present, blank)
        role = Role.OTHER_OPTIONS if _OF_OPTIONS.isdisjoint(slots) else Role.OPTIONS
    else:
        slots = _flow_slots(present, blank)
        role = Role.OTHER_DATA if _OF_FLOWS.isdisjoint(slots) else Role.FLOWS
    steps = [(slot, size) for slot, (_, size) in zip(slots, present, strict=True)]
    return Template(role, steps, blank, [is_options, [list(field) for field in fields]])


def _number_slots(fields: list[Field], table: dict[Slot, tuple[int, ...]]) -> list[int]:
    """Each field's slot, or 0. Of a repeated element the first is read: it is the outermost."""
    places = {each: place for place, (each, size) in [*enumerate(fields)][::-1] if size <= 8}
    slots: list[int] = [0] * len(fields)
    for slot, elements in table.items():
        if element := next((each for each in elements if each in places), None):
            slots[places[element]] = slot
    for element, slot in _SAMPLING.items():
        if element in places and _TIME_SPACES.get(element, element) in places:
            slots[places[element]] = slot
    return slots


def _options_slots(fields: list[Field], blank: list[int]) -> list[int]:
    slots = _number_slots(fields, _IN_OPTIONS)
    selectors = [place for place, (each, size) in enumerate(fields) if each == 302 and size <= 8]
    for place, slot in zip(selectors, SELECTORS, strict=False):
        slots[place] = slot
    if any(element in _WHOLE_DEVICE for element, _ in fields):
        blank[Slot.TRAITS] = Trait.WHOLE_DEVICE
    return slots


def _flow_slots(fields: list[Field], blank: list[int]) -> list[int]:
    slots = _number_slots(fields, _IN_FLOWS)
    for better, elements in _LAST_RESORTS.items():
        if better in slots:
            slots = [
                slot * (field[0] not in elements) for slot, field in zip(slots, fields, strict=True)
            ]
    chosen = dict(zip(slots, fields, strict=True))
    elements = {element for element, _ in fields}
    traits = _counter_traits(chosen) | Trait.FLOW_ID * (_FLOW_ID in elements)

    for slot, form in ((Slot.START, Slot.START_FORM), (Slot.END, Slot.END_FORM)):
        if slot in chosen:
            blank[form] = _TIME_FORMS[chosen[slot][0]]
    if blank[Slot.START_FORM] == TimeForm.MICROSECONDS_AGO:
        traits |= Trait.RELATIVE_TIMES
    if Slot.START not in chosen and Slot.END in chosen:
        traits |= Trait.INSTANT * (chosen[Slot.END][0] in _OBSERVATION_TIMES)

    section = next((each for each in (*_FRAME_SECTIONS, _IP_SECTION) if each in elements), None)
    traits |= Trait.IP_SECTION * (section == _IP_SECTION)
    keys = {_FLOW_ID} if _FLOW_ID in elements else _OTHER_KEYS
    for place, field in enumerate(fields):
        if field in _ADDRESSES:
            slots[place] = _ADDRESSES[field]
        elif field[0] == section:
            slots[place] = Slot.FRAME
        elif field[0] in keys and traits & Trait.REPEATS_COUNTS:
            slots[place] = Slot.FLOW_KEY
    blank[Slot.TRAITS] = traits
    return slots


def _counter_traits(chosen: dict[int, Field]) -> int:
    traits = 0
    for place, slot in enumerate(_COUNTERS):
        element, size = chosen.get(slot, (UNKNOWN, 0))
        if element in _TOTALS:
            traits |= (Trait.TOTAL | Trait.NARROW * (size == 4)) << place
        elif element in _FIREWALL_COUNTS and Slot.EVENT in chosen:
            traits |= Trait.FIREWALL
    return traits


V5 = compiled(
    False,
    [
        *((8, 4), (12, 4), (15, 4), (10, 2), (14, 2), (2, 4), (1, 4), (22, 4), (21, 4), (7, 2)),
        *((11, 2), (UNKNOWN, 1), (6, 1), (4, 1), (5, 1), (16, 2), (17, 2), (UNKNOWN, 4)),
    ],
)
