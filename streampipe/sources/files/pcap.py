"""The `pcap` source."""

from streampipe.component import Context, Source, component, option, source_function
from streampipe.component.spellings import FilePaths, as_list
from streampipe.packets.capture.parser import CaptureParser
from streampipe.packets.options import PacketSpec
from streampipe.sources.files.sequence import FileSequence
from streampipe.sources.pacing import PacedSpec


@component("pcap")
class Pcap(PacketSpec, PacedSpec):
    """Packets from pcap or pcapng captures, plain or compressed, or from `tcpdump -U -w -`."""

    path: FilePaths = option('A path, a glob, a list of them, or "-" for stdin.', kw_only=False)

    def build(self, context: Context) -> Source:
        return self.paced(context, self._source)

    def _source(self, context: Context) -> Source:
        decoder = self.new_decoder(context)
        return FileSequence(
            context, as_list(self.path), lambda name: CaptureParser(context, name, decoder)
        )


pcap = source_function(Pcap)
