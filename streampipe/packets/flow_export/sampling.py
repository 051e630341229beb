"""The ways to state a sampling rate (RFC 3954, 5477 and 7014), and what each statement is about."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from streampipe.batch.arrays import Array
from streampipe.packets.flow_export._announcements import Fact, device_of
from streampipe.packets.flow_export._records import Slot, Trait
from streampipe.packets.flow_export.elements import (
    HASH_RANGE,
    HASH_SELECTED,
    SCOPE_DOMAIN,
    SCOPE_TEMPLATE,
    SELECTORS,
)
from streampipe.packets.flow_export.slots import Slots

Origin: TypeAlias = tuple[int, ...]
"""The two words of an exporter's address, its version, its domain and, if it is known, its port."""
Statement: TypeAlias = tuple[Origin, Fact, int, float]
"""A scope, a kind of fact, the number of what it is about, and its value."""

# Narrowest first. A rate is about the first of these that its record names.
_SCOPES = {
    Slot.SEQUENCE: Fact.SEQUENCE_RATE,
    SCOPE_TEMPLATE: Fact.TEMPLATE_RATE,
    Slot.INPUT: Fact.INTERFACE_RATE,
    Slot.OUTPUT: Fact.EGRESS_RATE,
    Slot.POINT: Fact.POINT_RATE,
    Slot.METER: Fact.METER_RATE,
    Slot.LINE_CARD: Fact.LINE_CARD_RATE,
}
_NEVER_0 = SCOPE_TEMPLATE, Slot.INPUT, Slot.OUTPUT  # so a scope of 0 means all of them
_SELECTOR_FACTS = Fact.FIRST_SELECTOR, Fact.SECOND_SELECTOR, Fact.THIRD_SELECTOR
_NO_SELECTOR = 0.5  # less than any id plus one, and unlike 0 it replaces an earlier fact


def stated_rates(slots: Slots) -> Array:
    """The sampling rate that each record itself gives, or 0."""
    rates = slots.floats(Slot.SAMPLING_RATE)
    if slots.has(Slot.SELECTED).any():
        selected, skipped, population = map(
            slots.floats, (Slot.SELECTED, Slot.SKIPPED, Slot.POPULATION)
        )
        spaced = slots.has(Slot.SKIPPED) & ((skipped > 0) | (population == 0))
        among = np.where(spaced, selected + skipped, population)
        ratios = np.maximum(among / np.maximum(selected, 1), 1)
        # With no space given, exporters use the packet interval to mean one in so many.
        rates = np.select([(selected > 0) & (among > 0), rates > 0], [ratios, rates], selected)
    if slots.has(Slot.PROBABILITY).any():
        rates = np.where(rates > 0, rates, _from_probabilities(slots[Slot.PROBABILITY]))
    return rates


def _from_probabilities(bits: Array) -> Array:
    """A probability may be sent in 4 bytes or in 8, and neither holds 1/1000 exactly."""
    with np.errstate(all="ignore"):
        single = bits.astype(np.uint32).view(np.float32)
        rates = 1 / np.where(bits >> 32, bits.view(np.float64), single)
        rates = np.where(np.isclose(rates, np.rint(rates), 1e-6), np.rint(rates), rates)
    return np.where((rates >= 1) & (rates < 2.0**63), rates, 0)


def _hash_rates(slots: Slots) -> Array:
    whole, part = (
        slots.floats(high) - slots.floats(low) + 1 for low, high in (HASH_RANGE, HASH_SELECTED)
    )
    known = slots.has(HASH_RANGE[1]) & slots.has(HASH_SELECTED[1]) & (part > 0) & (whole > part)
    return np.where(known, whole / np.maximum(part, 1), 0)


def statements(origin: Origin, records: Array) -> Iterator[Statement]:
    """What options records say. A value of 0 says nothing."""
    slots = Slots(records)
    rates = stated_rates(slots)
    rates = np.where(rates > 0, rates, _hash_rates(slots))
    for words, rate in zip(records.tolist(), rates.tolist(), strict=True):
        record = {slot: word for slot, word in enumerate(words) if words[Slot.PRESENT] >> slot & 1}
        domain = record.get(SCOPE_DOMAIN) or origin[3]
        # Domain 0 stands for no domain in particular (RFC 7011, 3.1).
        widely = not record.get(SCOPE_DOMAIN) and bool(
            words[Slot.TRAITS] & Trait.WHOLE_DEVICE or not domain
        )
        yield from _statements((*origin[:3], domain, *origin[4:]), widely, record, rate)


def _statements(
    origin: Origin, widely: bool, record: dict[int, int], rate: float
) -> Iterator[Statement]:
    device = device_of(origin)
    scopes = (origin, device) if widely else (origin,)
    for scope in scopes:
        yield scope, Fact.BOOT_TIME, 0, record.get(Slot.BOOTED, 0)
    if Slot.SEQUENCE in record and Slot.SAMPLER in record and not rate:
        for slot, fact in zip(SELECTORS, _SELECTOR_FACTS, strict=True):
            yield origin, fact, record[Slot.SEQUENCE], record.get(slot, _NO_SELECTOR - 1) + 1
        return

    named = (slot for slot in _SCOPES if slot in record and (record[slot] or slot not in _NEVER_0))
    about = next(named, None)
    if about is not None:
        yield origin, _SCOPES[about], record[about], rate
    if about != SCOPE_TEMPLATE:
        yield origin, Fact.LATEST_RATE, 0, rate
    if Slot.SAMPLER in record:
        for scope in (origin, device):
            yield scope, Fact.SAMPLER_RATE, record[Slot.SAMPLER], rate
    elif about is None:
        for scope in scopes:
            yield scope, Fact.GENERAL_RATE, 0, rate
    elif about in (Slot.POINT, Slot.METER):  # which flow records seldom name
        yield origin, Fact.GENERAL_RATE, 0, rate
