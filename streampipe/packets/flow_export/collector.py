"""A flow collector with no socket: what it remembers of each exporter, and for how long."""

from typing import Any, TypeAlias

import numpy as np

from streampipe.batch import Batch
from streampipe.batch.addresses import ADDRESS, address_texts
from streampipe.batch.arrays import INT64_MAX, Array
from streampipe.component import Context, State, Tally, nanoseconds
from streampipe.component.parser import Messages
from streampipe.errors import InputError
from streampipe.packets.flow_export._announcements import Fact, device_of
from streampipe.packets.flow_export._reader import Reader
from streampipe.packets.flow_export._template import Role, Template
from streampipe.packets.flow_export._totals import Totals
from streampipe.packets.flow_export.columns import flow_batch
from streampipe.packets.flow_export.elements import V5, compiled
from streampipe.packets.flow_export.held import HeldSet, HeldSets
from streampipe.packets.flow_export.options import CollectorOptions
from streampipe.packets.flow_export.quirks import Quirks
from streampipe.packets.flow_export.samples import decode_samples
from streampipe.packets.flow_export.sampling import Origin, statements
from streampipe.packets.flow_export.slots import Slots
from streampipe.packets.flow_export.templates import TEMPLATE_SETS, read_templates
from streampipe.packets.frames import NO_TIME

MAX_HELD_SETS, MAX_HELD_BYTES = 4096, 4 << 20
_MAX_FACT = 2.0**63

TemplateKey: TypeAlias = tuple[Origin, int]


class Collector(Reader):
    """Turns datagrams into rows. Sets and templates that it cannot use are dropped in `tally`."""

    def __init__(self, options: CollectorOptions, context: Context, tally: Tally) -> None:
        super().__init__(V5, Totals(options.max_flows))
        self._options = options
        self._context = context
        self._tally = tally
        self._quirks = Quirks(options, context, tally)
        self._patience = nanoseconds(options.hold)
        self._lifetime = nanoseconds(options.template_lifetime or 0)
        self._held = HeldSets()
        self._in_stream = False

    def read(self, messages: Messages, in_stream: bool = False) -> tuple[Batch, Array]:
        """The rows, and each datagram's `Outcome`. A stream loses and reorders no message."""
        self._in_stream = in_stream
        count, given = len(messages), messages.senders
        senders = np.zeros(count, ADDRESS) if given is None else given.values.copy()
        if given is not None:
            senders[given.is_missing()] = bytes(16)
        ports = messages.ports if self._options.by_port else None
        outcomes = self.read_all(
            messages.data,
            np.ascontiguousarray(messages.starts, np.int64),
            np.ascontiguousarray(messages.lengths, np.int64),
            senders.view(np.uint8).reshape(-1, 16),
            np.zeros(count, np.uint16) if ports is None else ports.astype(np.uint16),
            np.full(count, NO_TIME if messages.times is None else messages.times, np.int64),
        )
        records, frames, overflow = self.records.take()
        self._tally.drop("too_many_records", overflow)
        self._take_counts()
        if not len(records):
            return Batch(), outcomes
        slots = Slots(records)
        self._quirks.settle_rates(slots)
        self._quirks.settle_out_counts(slots)
        decode_samples(slots, frames, self._tally)
        return flow_batch(slots, self._context.wanted), outcomes

    def gauges(self) -> dict[str, Any]:
        return {
            "templates": len(self.templates),
            "held_sets": len(self._held),
            "flow_totals": len(self.totals),
        }

    # The compiled reader calls the next six.

    def define(self, origin: Origin, set_number: int, data: bytes) -> None:
        if (origin[2], set_number) not in TEMPLATE_SETS:
            self._tally.drop("reserved_set")
            return
        for number, template, problem in read_templates(origin[2], set_number, data):
            if template:
                self._learn(origin, number, template)
            elif not problem:
                self._withdraw(origin, set_number, number)
            else:
                # Its data must not be read by the template that had this number before.
                self._forget((origin, number))
                self._forget((origin[:4], number))
                self._tally.drop("bad_template")
                message = f"{_name(origin)}: template {number} is skipped, because {problem}"
                self._context.warn(message, topic="bad_template")

    def retire(self, key: TemplateKey) -> None:
        self._forget(key)
        self._tally.note("expired_templates")

    def announce(self, origin: Origin, records: Array) -> None:
        for scope, fact, number, value in statements(origin, records):
            if 0 < value < _MAX_FACT:
                self._state(scope, fact, number, value)
        sends_flows = (device_of(origin), Fact.SENDS_FLOWS, 0) in self.announcements.facts
        if len(origin) > 4 and not sends_flows:
            self._state(origin[:3], Fact.OPTIONS_PORT, 0, origin[4])

    def hold(self, origin: Origin, number: int, exported: int, uptime: int, data: bytes) -> None:
        self._tally.note("before_template")
        self._keep(HeldSet(origin, number, exported, uptime, data, self._after(self._patience)))

    def release(self, origin: Origin) -> None:
        for waiting in dict.fromkeys((origin[:4], origin)):
            for serial, held in self._held.of(waiting):
                if template := self.find(origin, held.number):
                    self._held.take(serial)
                    self.read_held(template, origin, *held[1:-1])
        self.alarm = self._held.deadline

    def expire(self, now: int = INT64_MAX) -> None:
        """Give up on the sets whose time is up at `now`: by default, all."""
        while self._held and self.alarm <= now:
            self._give_up()

    def save(self) -> State:
        return {
            "templates": [[*key, *each.definition] for key, each in self.templates.items()],
            "announced": [[*key, value] for key, value in self.announcements.facts.items()],
            "held": list(self._held),
            "expiries": [[*key, time] for key, time in self.expiries.items()],
            "totals": self.totals.save(),
        }

    def restore(self, state: State) -> None:
        """A state may have no ports in its origins, no `expiries` and no `totals`."""
        try:
            for origin, number, is_options, fields in state["templates"]:
                template = compiled(bool(is_options), [(int(a), int(b)) for a, b in fields])
                self._remember(self.templates, (_origin(origin), int(number)), template)
            for scope, fact, number, value in state["announced"]:
                if not 0 < value < _MAX_FACT:
                    raise ValueError("a sampling rate is impossible")
                self._state(tuple(scope), fact, number, value)
            for origin, number, exported, uptime, data, until in state["held"]:
                exported, uptime, until = np.array([exported, uptime, until], np.int64).tolist()
                self._keep(
                    HeldSet(_origin(origin), int(number), exported, uptime, b"" + data, until)
                )
            for origin, number, time in state.get("expiries", ()):
                if self._lifetime and (key := (_origin(origin), int(number))) in self.templates:
                    self.expiries[key] = int(time)
            if "totals" in state:
                self.totals.restore(*state["totals"])
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
            raise InputError(f"the stored templates are damaged: {error}") from error

    def _take_counts(self) -> None:
        tally, totals = self._tally, self.totals
        tally.drop("cut_record", self.cut_sets)
        tally.drop("not_a_flow", self.other_records)
        tally.note("counter_samples", self.other_samples)
        tally.note("options_records", self.options_records)
        tally.note("assumed_rate", self.announcements.assumed)
        tally.note("stale_totals", totals.stale)
        tally.note("evicted_flows", totals.evicted)
        if self.other_records:
            problem = "records with no address, count or sampled packet are skipped"
            self._context.warn(problem, once=True)
        if totals.evicted:
            problem = "max_flows is reached, so the totals of some flows may be counted again"
            self._context.warn(problem, once=True)
        self.cut_sets = self.other_records = self.other_samples = self.options_records = 0
        self.announcements.assumed = totals.stale = totals.evicted = 0

    def _learn(self, origin: Origin, number: int, template: Template) -> None:
        shared = self.templates.get((origin[:4], number))
        if shared and shared.definition != template.definition:
            self._forget((origin[:4], number))
        self._remember(self.templates, (origin, number), template)
        if self._lifetime:
            self.expiries[origin, number] = self._after(self._lifetime)
        if len(origin) > 4 and template.role == Role.FLOWS:
            self._state(device_of(origin), Fact.SENDS_FLOWS, 0, 1)
            options_port = origin[:3], Fact.OPTIONS_PORT, 0
            if self.announcements.facts.get(options_port) == origin[4]:
                del self.announcements.facts[options_port]

    def _withdraw(self, origin: Origin, set_number: int, number: int) -> None:
        """A datagram may overtake the data that still needs the template (RFC 7011, 8.4)."""
        self._tally.note("withdrawals" if self._in_stream else "ignored_withdrawals")
        if not self._in_stream:
            return
        numbers = [number]
        if number == set_number:  # all the templates of this kind
            kind = origin, TEMPLATE_SETS[origin[2], set_number]
            numbers = [
                n for (o, n), each in self.templates.items() if (o, each.definition[0]) == kind
            ]
        for each in numbers:
            self._forget((origin, each))
            self.announcements.facts.pop((origin, Fact.TEMPLATE_RATE, each), None)

    def _forget(self, key: TemplateKey) -> None:
        self.templates.pop(key, None)
        self.expiries.pop(key, None)

    def _state(self, scope: Origin, fact: int, number: int, value: float) -> None:
        self.announcements.expect(fact)
        self._remember(self.announcements.facts, (scope, int(fact), number), float(value))

    def _remember(self, table: dict[Any, Any], key: Any, value: Any) -> None:
        table.pop(key, None)
        table[key] = value
        if len(table) > self._options.max_templates:
            stalest = next(iter(table))
            del table[stalest]
            self.expiries.pop(stalest, None)
            self._tally.note("evicted")
            self._context.warn("max_templates is reached, so the stalest are forgotten", once=True)

    def _after(self, wait: int) -> int:
        return INT64_MAX if self.arrived == NO_TIME else min(self.arrived + wait, INT64_MAX)

    def _keep(self, held: HeldSet) -> None:
        self._held.add(held)
        self.alarm = self._held.deadline
        while len(self._held) > MAX_HELD_SETS or self._held.size > MAX_HELD_BYTES:
            self._give_up()

    def _give_up(self) -> None:
        held = self._held.take()
        self.alarm = self._held.deadline
        self._tally.drop("no_template")
        problem = f"template {held.number} did not come in time, so a set of its data is dropped"
        if len(held.origin) > 4:
            problem += ". If templates come from another port, set by_port: false"
        self._context.warn(f"{_name(held.origin)}: {problem}", topic="no_template")


def _origin(stored: Any) -> Origin:
    origin = np.array(stored, np.uint64)
    if origin.shape not in ((4,), (5,)):
        raise ValueError("an exporter is misshapen")
    return tuple(origin.tolist())


def _name(origin: Origin) -> str:
    address = address_texts(np.array(origin[:2], np.uint64).view(ADDRESS))[0]
    port = f", port {origin[4]}" if len(origin) > 4 else ""
    return f"{'the exporter' if address == '::' else address}{port}, domain {origin[3]}"
