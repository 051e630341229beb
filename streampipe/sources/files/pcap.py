"""The `pcap` source."""

from collections.abc import Callable

from streampipe.component import Context, Source, component, option, source_function
from streampipe.component.parser import Parser
from streampipe.component.spellings import FilePaths, as_list
from streampipe.packets.capture.parser import CaptureParser
from streampipe.packets.options import PacketSpec
from streampipe.sources.files.side_by_side import SideBySide
from streampipe.sources.pacing import PacedSpec


@component("pcap")
class Pcap(PacketSpec, PacedSpec):
    """Packets from pcap or pcapng captures, plain or compressed, or from `tcpdump -U -w -`."""

    path: FilePaths = option(
        'A path, a glob, a list of them, or "-" for stdin.', kw_only=False, tunable=True
    )

    def build(self, context: Context) -> Source:
        return self.paced(context, self._source)

    def _source(self, context: Context) -> Source:
        return SideBySide(context, as_list(self.path), self._parsers)

    def _parsers(self, context: Context) -> Callable[[str], Parser]:
        decoder = self.new_decoder(context)
        return lambda name: CaptureParser(context, name, decoder)


pcap = source_function(Pcap)
