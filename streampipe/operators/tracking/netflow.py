"""The `netflow` operator."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from streampipe.batch import Batch, Kind, Schema
from streampipe.batch.kinds import TIMES
from streampipe.batch.times import SECOND
from streampipe.component import (
    Context,
    Operator,
    OperatorSpec,
    Output,
    Pipable,
    State,
    Tally,
    component,
    option,
)
from streampipe.component.options import Use
from streampipe.component.spellings import as_list
from streampipe.operators.tracking.packets import times
from streampipe.packets.flow_export._records import Outcome
from streampipe.packets.flow_export.captured import datagrams_of
from streampipe.packets.flow_export.collector import Collector
from streampipe.packets.flow_export.columns import FLOW_RECORDS
from streampipe.packets.flow_export.options import CollectorOptions
from streampipe.packets.frames import NO_TIME
from streampipe.packets.options import Ports


@component("netflow")
class Netflow(CollectorOptions, OperatorSpec):
    """Reads NetFlow, IPFIX and sFlow from the UDP payloads of packets, as the format does."""

    passes_columns: ClassVar[bool] = False

    ports: Ports | None = option("The collectors' ports. By default, any.", default=None)

    def uses(self) -> Iterator[Use]:
        yield Use(("input",), "ts", TIMES)
        yield Use(("input",), "src", {Kind.ADDRESS, Kind.TEXT})
        yield Use(("input",), "src_port", required=False)
        yield Use(("input",), "payload", {Kind.BYTES})
        if self.ports is not None:
            yield Use(("ports",), "dst_port", {Kind.INTEGER})

    def columns(self, incoming: Schema) -> Schema:
        return FLOW_RECORDS

    def build(self, context: Context) -> Operator:
        return CapturedExport(self, context)


class CapturedExport(Operator):
    def __init__(self, options: Netflow, context: Context) -> None:
        self._context = context
        self._ports = [] if options.ports is None else as_list(options.ports)
        self._inside = Tally()  # of sets and templates, where the node's own counts packets
        self._collector = Collector(options, context, self._inside)
        self._last_heard = NO_TIME, context.now

    def process(self, batch: Batch) -> Output:
        tally = self._context.tally
        flows, outcomes = self._collector.read(datagrams_of(batch, self._ports))
        read, cut = (int(np.count_nonzero(outcomes == n)) for n in (Outcome.READ, Outcome.CUT))
        tally.absorbed += read
        tally.produced += len(flows)
        tally.drop("filtered", len(batch) - read - cut)
        tally.drop("malformed", cut)
        if cut:
            problem = "datagrams that are cut short are skipped"
            self._context.warn(f"{problem}. A snap length or IP fragments can cause it.", once=True)
        if self._context.live:
            self._last_heard = int(times(batch).values[-1]), self._context.now
        self._settle()
        yield flows

    def tick(self) -> Output:
        time, heard = self._last_heard
        self._collector.expire(time + int((self._context.now - heard) * SECOND))
        self._settle()
        return ()

    def flush(self, interrupted: bool) -> Output:
        self._collector.expire()
        self._settle()
        return ()

    def gauges(self) -> dict[str, int]:
        return self._collector.gauges()

    def save(self) -> State:
        return self._collector.save()

    def restore(self, state: State) -> None:
        self._collector.restore(state)

    def _settle(self) -> None:
        self._inside.produced += self._inside.dropped.total()
        self._context.tally.add(self._inside.take())


netflow = Pipable(Netflow)
