"""A flow collector with no socket: what it remembers of each exporter, and for how long."""

from collections import OrderedDict
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from streampipe.batch import Batch
from streampipe.batch.addresses import ADDRESS, address_texts
from streampipe.batch.arrays import INT64_MAX, Array
from streampipe.component import Context, Duration, State, Tally, nanoseconds, option
from streampipe.component.options import Options, options
from streampipe.component.parser import Messages
from streampipe.errors import InputError
from streampipe.packets.flow_export._reader import Fact, Reader
from streampipe.packets.flow_export._records import Slot
from streampipe.packets.flow_export.columns import Slots, flow_batch
from streampipe.packets.flow_export.templates import V5, compiled, read_templates
from streampipe.packets.frames import NO_TIME

MAX_HELD_SETS, MAX_HELD_BYTES = 4096, 4 << 20
_MAX_FACT = 2.0**63

Origin: TypeAlias = tuple[int, ...]
"""The two words of an exporter's address, its version and its domain."""


@options
class CollectorOptions(Options):
    sampling_rate: float = option(
        "One packet in how many is sampled, for exporters that do not say.",
        default=1,
        ge=1,
        le=1 << 32,
    )
    hold: Duration = option("How long data waits for its template.", default="1m")
    max_templates: int = option(
        "The most templates, and sampling rates, of all exporters. Past it, the stalest goes.",
        default=16_384,
        ge=1,
        le=1 << 20,
    )


class HeldSet(NamedTuple):
    origin: Origin
    number: int
    exported: int
    uptime: int
    data: bytes
    until: int


class Collector(Reader):
    """Turns datagrams into rows. Sets and templates that it cannot use are dropped in `tally`."""

    def __init__(self, options: CollectorOptions, context: Context, tally: Tally) -> None:
        super().__init__(V5)
        self._options = options
        self._context = context
        self._tally = tally
        self._patience = nanoseconds(options.hold)
        self._held: OrderedDict[int, HeldSet] = OrderedDict()  # by a serial number, oldest first
        self._waiting: dict[Origin, dict[int, None]] = {}  # the same serial numbers
        self._held_bytes = self._serial = 0

    def read(self, messages: Messages) -> tuple[Batch, Array]:
        """The rows, and each datagram's `Outcome`."""
        count, given = len(messages), messages.senders
        senders = np.zeros(count, ADDRESS) if given is None else given.values.copy()
        if given is not None:
            senders[given.is_missing()] = bytes(16)
        outcomes = self.read_all(
            messages.data,
            np.ascontiguousarray(messages.starts, np.int64),
            np.ascontiguousarray(messages.lengths, np.int64),
            senders.view(np.uint8).reshape(-1, 16),
            np.full(count, NO_TIME if messages.times is None else messages.times, np.int64),
        )
        records, overflow = self.records.take()
        self._tally.drop("too_many_records", overflow)
        self._tally.drop("cut_record", self.cut_sets)
        self._tally.note("counter_samples", self.other_samples)
        self.cut_sets = self.other_samples = 0
        if not len(records):
            return Batch(), outcomes
        rate, wanted = self._options.sampling_rate, self._context.wanted
        return flow_batch(records, messages.data, rate, wanted), outcomes

    def gauges(self) -> dict[str, Any]:
        return {"templates": len(self.templates), "held_sets": len(self._held)}

    # The compiled reader calls the next five.

    def define(self, origin: Origin, set_number: int, data: bytes) -> None:
        for number, template, problem in read_templates(origin[2], set_number, data):
            if template:
                self._remember(self.templates, (origin, number), template)
                continue
            # Its data must not be read by the template that had this number before.
            self.templates.pop((origin, number), None)
            self._tally.drop("bad_template")
            message = f"{_name(origin)}: template {number} is skipped, because {problem}"
            self._context.warn(message, topic="bad_template")

    def announce(self, origin: Origin, records: Array) -> None:
        slots = Slots(records)
        for row, rate in enumerate(slots.own_rates().tolist()):
            record = records[row].tolist()
            has_sampler, has_interface = (
                record[Slot.PRESENT] >> slot & 1 for slot in (Slot.SAMPLER, Slot.INPUT)
            )
            facts = {(origin, Fact.BOOT_TIME, 0): float(record[Slot.BOOTED])}
            facts[origin, Fact.LATEST_RATE, 0] = rate
            if has_sampler:
                for scope in (origin, origin[:3]):
                    facts[scope, Fact.SAMPLER_RATE, record[Slot.SAMPLER]] = rate
            else:
                facts[origin, Fact.GENERAL_RATE, 0] = rate
            if has_interface:
                facts[origin, Fact.INTERFACE_RATE, record[Slot.INPUT]] = rate
            for (scope, fact, number), value in facts.items():
                if 0 < value < _MAX_FACT:
                    self._remember(self.announced, (scope, int(fact), number), value)

    def hold(self, origin: Origin, number: int, times: tuple[int, int, int], data: bytes) -> None:
        arrived, exported, uptime = times
        until = INT64_MAX if arrived == NO_TIME else min(arrived + self._patience, INT64_MAX)
        self._tally.note("before_template")
        self._keep(HeldSet(origin, number, exported, uptime, data, until))

    def release(self, origin: Origin) -> None:
        ready = [
            (template, self._take(serial))
            for serial in list(self._waiting.get(origin, ()))
            if (template := self.templates.get((origin, self._held[serial].number)))
        ]
        for template, held in ready:
            self.read_held(template, origin, held.exported, held.uptime, held.data)

    def expire(self, now: int = INT64_MAX) -> None:
        """Give up on the sets whose time is up at `now`: by default, all."""
        while self._held and self.alarm <= now:
            self._give_up(next(iter(self._held)))

    def save(self) -> State:
        return {
            "templates": [[*key, *each.definition] for key, each in self.templates.items()],
            "announced": [[*key, value] for key, value in self.announced.items()],
            "held": list(self._held.values()),
        }

    def restore(self, state: State) -> None:
        try:
            for origin, number, is_options, fields in state["templates"]:
                template = compiled(bool(is_options), [(int(a), int(b)) for a, b in fields])
                self._remember(self.templates, (_origin(origin), int(number)), template)
            for scope, fact, number, value in state["announced"]:
                if not 0 < value < _MAX_FACT:
                    raise ValueError("a sampling rate is impossible")
                self._remember(self.announced, (tuple(scope), fact, number), float(value))
            for origin, number, exported, uptime, data, until in state["held"]:
                exported, uptime, until = np.array([exported, uptime, until], np.int64).tolist()
                self._keep(
                    HeldSet(_origin(origin), int(number), exported, uptime, b"" + data, until)
                )
        except (KeyError, OverflowError, TypeError, ValueError) as error:
            raise InputError(f"the stored templates are damaged: {error}") from error

    def _remember(self, table: dict[Any, Any], key: Any, value: Any) -> None:
        table.pop(key, None)
        table[key] = value
        if len(table) > self._options.max_templates:
            del table[next(iter(table))]
            self._tally.note("evicted")
            self._context.warn("max_templates is reached, so the stalest are forgotten", once=True)

    def _keep(self, held: HeldSet) -> None:
        self._serial += 1
        self._held[self._serial] = held
        self._waiting.setdefault(held.origin, {})[self._serial] = None
        self._held_bytes += len(held.data)
        self._set_alarm()
        while len(self._held) > MAX_HELD_SETS or self._held_bytes > MAX_HELD_BYTES:
            self._give_up(next(iter(self._held)))

    def _take(self, serial: int) -> HeldSet:
        held = self._held.pop(serial)
        self._held_bytes -= len(held.data)
        del self._waiting[held.origin][serial]
        if not self._waiting[held.origin]:
            del self._waiting[held.origin]
        self._set_alarm()
        return held

    def _set_alarm(self) -> None:
        self.alarm = next(iter(self._held.values())).until if self._held else INT64_MAX

    def _give_up(self, serial: int) -> None:
        held = self._take(serial)
        self._tally.drop("no_template")
        problem = f"template {held.number} did not come in time, so a set of its data is dropped"
        self._context.warn(f"{_name(held.origin)}: {problem}", topic="no_template")


def _origin(stored: Any) -> Origin:
    high, low, version, domain = np.array(stored, np.uint64).tolist()
    return high, low, version, domain


def _name(origin: Origin) -> str:
    address = address_texts(np.array(origin[:2], np.uint64).view(ADDRESS))[0]
    return f"{'the exporter' if address == '::' else address}, domain {origin[3]}"
