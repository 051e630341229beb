"""The `netflow` format."""

import numpy as np

from streampipe.batch import Batch, Schema
from streampipe.batch.arrays import Array
from streampipe.component import Context, State, Wanted, component
from streampipe.component.format import FormatSpec
from streampipe.component.parser import Messages, Parser, Rejected, Rules
from streampipe.errors import InputError
from streampipe.packets.capture.parser import CaptureParser, is_capture
from streampipe.packets.decoder import PacketDecoder
from streampipe.packets.flow_export._records import Outcome
from streampipe.packets.flow_export.captured import datagrams_of
from streampipe.packets.flow_export.collector import Collector
from streampipe.packets.flow_export.columns import FLOW_RECORDS
from streampipe.packets.flow_export.options import CollectorOptions

_IPFIX, _IPFIX_HEADER = b"\0\x0a", 16
_PROBLEMS = {
    Outcome.FOREIGN: ("not_flow_export", "it is not NetFlow v5 or v9, IPFIX or sFlow v5"),
    Outcome.CUT: ("malformed", "the datagram is cut short, or its lengths are wrong"),
}


@component("netflow")
class Netflow(CollectorOptions, FormatSpec):
    """NetFlow v5 and v9, IPFIX and sFlow v5, told apart by content: a row for each flow or sample.

    `packets` and `bytes` are multiplied by the sampling rate. A file or a connection holds either
    IPFIX messages or a capture of the datagrams.
    """

    def columns(self) -> Schema:
        return FLOW_RECORDS

    def build(self, context: Context, origin: str, rules: Rules) -> Parser:
        return FlowExportParser(self, context, origin, rules)


class FlowExportParser(Parser):
    def __init__(self, options: Netflow, context: Context, origin: str, rules: Rules) -> None:
        super().__init__(context, origin, rules)
        self._collector = Collector(options, context, self.tally)
        packets = Context(context.name, wanted=Wanted(frozenset({"src", "src_port", "payload"})))
        self._capture = CaptureParser(context, origin, PacketDecoder(packets))
        self._capture.tally = self.tally
        self._in_capture: bool | None = None

    def parse_messages(self, messages: Messages) -> Batch:
        return self._read(messages, in_stream=False)

    def parse(self, data: memoryview, final: bool) -> tuple[Batch, int]:
        if self._in_capture is None and len(data) >= 4:
            self._in_capture = is_capture(bytes(data[:4]))
        batch, taken = (self._parse_capture if self._in_capture else self._parse_ipfix)(data, final)
        if final and taken == len(data):
            self.give_up()
        return batch, taken

    def give_up(self) -> None:
        self._collector.expire()

    def save(self) -> State:
        return [self._in_capture, self._capture.save(), self._collector.save()]

    def restore(self, state: State) -> None:
        self._in_capture, capture, collector = state
        self._capture.restore(capture)
        self._collector.restore(collector)

    def _read(self, messages: Messages, in_stream: bool) -> Batch:
        batch, outcomes = self._collector.read(messages, in_stream)
        for outcome in _PROBLEMS:
            self._reject(messages, outcomes, outcome)
        return batch

    def _parse_capture(self, data: memoryview, final: bool) -> tuple[Batch, int]:
        packets, taken = self._capture.parse(data, final)
        messages = datagrams_of(packets, ())
        batch, outcomes = self._collector.read(messages)
        exported = int(np.count_nonzero(outcomes != Outcome.FOREIGN))
        self.tally.drop("filtered", len(packets) - exported)
        self._reject(messages, outcomes, Outcome.CUT)
        return batch, taken

    def _parse_ipfix(self, data: memoryview, final: bool) -> tuple[Batch, int]:
        """Of the four protocols, only IPFIX gives each message's length."""
        bounds = [0]
        while len(header := data[bounds[-1] : bounds[-1] + 4]) == 4:
            size = int.from_bytes(header[2:])
            if header[:2] != _IPFIX or size < _IPFIX_HEADER:
                if len(bounds) > 1:
                    break
                raise InputError(f"{self.origin} holds neither IPFIX messages nor a capture")
            if bounds[-1] + size > len(data):
                break
            bounds.append(bounds[-1] + size)
        if final and len(bounds) == 1 and len(data):
            bounds.append(len(data))
        edges = np.array(bounds)
        return self._read(Messages(data, edges[:-1], np.diff(edges)), in_stream=True), bounds[-1]

    def _reject(self, messages: Messages, outcomes: Array, outcome: Outcome) -> None:
        rows, (reason, problem) = np.flatnonzero(outcomes == outcome).tolist(), _PROBLEMS[outcome]

        def describe(index: int) -> Rejected:
            row = rows[index]
            return Rejected(self.place_of(messages, row), problem, messages[row].hex())

        self.reject(reason, len(rows), describe)
