"""The source that suits a user's files, for the commands that take no config."""

from streampipe.component import SourceSpec
from streampipe.sources.pcap import Pcap


def source_for(paths: list[str]) -> SourceSpec:
    return Pcap(paths)
