"""Where exporters disagree or are wrong: options to settle it, and warnings that name them."""

from collections.abc import Callable

import numpy as np

from streampipe.batch.addresses import address_texts, in_network
from streampipe.batch.arrays import Array, Mask
from streampipe.component import Context, Tally
from streampipe.component.spellings import as_list
from streampipe.packets.flow_export._records import Slot
from streampipe.packets.flow_export.options import CollectorOptions, network_of
from streampipe.packets.flow_export.sampling import stated_rates
from streampipe.packets.flow_export.slots import Slots

MAX_PLAUSIBLE_RATE = 1_000_000
_MAX_WARNINGS = 100
_OUT_COUNTS = (
    (Slot.OUT_PACKETS, Slot.PACKETS, Slot.REVERSE_PACKETS),
    (Slot.OUT_BYTES, Slot.BYTES, Slot.REVERSE_BYTES),
)


class Quirks:
    def __init__(self, options: CollectorOptions, context: Context, tally: Tally) -> None:
        self._options = options
        self._context = context
        self._tally = tally
        self._warned: set[tuple[str, str]] = set()

    def settle_rates(self, slots: Slots) -> None:
        """Leave in `Slot.RATE` the rate that each record's counts are multiplied by."""
        rates = stated_rates(slots)
        rates = np.where(rates > 0, rates, slots[Slot.RATE].view(np.float64))
        overrides = self._overrides(slots)
        self._report(
            "implausible_rate",
            slots,
            (rates > MAX_PLAUSIBLE_RATE) & (overrides == 0),
            lambda row, exporter: _rate_advice(float(rates[row]), exporter),
        )
        rates = np.select(
            [overrides > 0, rates > 0], [overrides, rates], self._options.sampling_rate
        )
        slots.records[:, Slot.RATE] = rates.view(np.uint64)

    def settle_out_counts(self, slots: Slots) -> None:
        """By the standard they count the same flow as it left, and serve if nothing else does."""
        given = slots.has(Slot.OUT_BYTES) | slots.has(Slot.OUT_PACKETS)
        if not given.any():
            return
        chosen = self._options.out_is_reverse
        reverse = np.full(len(given), chosen is True)
        for exporter in [] if isinstance(chosen, bool) else as_list(chosen):
            reverse |= _is_from(slots, exporter)
        forward, out = slots[Slot.BYTES], slots[Slot.OUT_BYTES]
        uncounted = forward | slots[Slot.PACKETS] == 0
        self._report(
            "out_counts_differ",
            slots,
            ~reverse & ~uncounted & (out != 0) & (out != forward),
            lambda *_: (
                "its OUT_BYTES differ from its IN_BYTES, and are not counted. If they are "
                "the reverse direction, as from nProbe, set out_is_reverse."
            ),
        )
        for slot, same_way, other_way in _OUT_COUNTS:
            slots.copy(slots.has(slot) & reverse & ~slots.has(other_way), slot, other_way)
            slots.copy(
                slots.has(slot) & ~reverse & (uncounted | ~slots.has(same_way)), slot, same_way
            )

    def _overrides(self, slots: Slots) -> Array:
        """The narrowest network that an exporter is in gives its rate. 0 is for none."""
        given = self._options.override_rate or 0
        if isinstance(given, int | float):
            return np.full(len(slots.records), float(given))
        rates = np.zeros(len(slots.records))
        for exporter in sorted(given, key=lambda each: network_of(each).prefixlen):
            rates[_is_from(slots, exporter)] = given[exporter]
        return rates

    def _report(
        self, what: str, slots: Slots, found: Mask, advice: Callable[[int, str], str]
    ) -> None:
        """Count the records, and warn once of each exporter."""
        rows = np.flatnonzero(found)
        self._tally.note(what, len(rows))
        if not len(rows):
            return
        exporters, firsts = np.unique(slots[Slot.EXPORTER][rows], return_index=True)
        for address, row in zip(address_texts(exporters), rows[firsts].tolist(), strict=True):
            if (what, address) not in self._warned and len(self._warned) < _MAX_WARNINGS:
                self._warned.add((what, address))
                exporter = "" if address == "::" else address
                message = f"{exporter or 'the exporter'}: {advice(row, exporter)}"
                self._context.warn(message, topic=what)


def _is_from(slots: Slots, exporter: str) -> Mask:
    network = network_of(exporter)
    inside = in_network(slots[Slot.EXPORTER], network.network_address.packed, network.prefixlen)
    return inside & slots.has(Slot.EXPORTER)


def _rate_advice(rate: float, exporter: str) -> str:
    message = (
        f"its sampling rate of {rate:,.0f} is implausible, and its counts are multiplied by it."
    )
    likely = "RATE"
    if rate.is_integer() and rate < 1 << 32:
        swapped = int.from_bytes(int(rate).to_bytes(4), "little")
        if swapped <= MAX_PLAUSIBLE_RATE:
            message, likely = f"{message} With its bytes swapped it is {swapped:,}.", str(swapped)
    setting = f'{{"{exporter}": {likely}}}' if exporter else likely
    return f"{message} To correct it, set override_rate: {setting}"
