"""Where records come from. Each function takes its YAML options and returns a stream of batches."""

from streampipe.sources.pcap import pcap
from streampipe.sources.records import records
from streampipe.sources.traffic import traffic

__all__ = ["pcap", "records", "traffic"]
