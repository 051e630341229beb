"""The `pcap` format, for sources that take any format."""

from typing import ClassVar

from streampipe.batch import Schema
from streampipe.component import Context, component
from streampipe.component.format import FormatSpec
from streampipe.component.parser import Parser, Rules
from streampipe.packets.capture.parser import CaptureParser
from streampipe.packets.decoder import PACKETS


@component("pcap")
class CaptureFormat(FormatSpec):
    """Packets from a pcap or pcapng stream, as `tcpdump -U -w -` writes it."""

    in_messages: ClassVar[bool] = False

    def columns(self) -> Schema:
        return PACKETS

    def build(self, context: Context, origin: str, rules: Rules) -> Parser:
        return CaptureParser(context, origin)
