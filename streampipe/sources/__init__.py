"""Where records come from. Each function takes its YAML options and returns a stream of batches."""

from typing import TYPE_CHECKING

from streampipe.exports import export_lazily

if TYPE_CHECKING:
    from streampipe.sources.file import file
    from streampipe.sources.interface import interface
    from streampipe.sources.kafka import kafka
    from streampipe.sources.log import log
    from streampipe.sources.numbers import numbers
    from streampipe.sources.partitions.memory_log import MemoryLog
    from streampipe.sources.pcap import pcap
    from streampipe.sources.records import records
    from streampipe.sources.tcp import tcp
    from streampipe.sources.traffic import traffic
    from streampipe.sources.udp import udp
    from streampipe.sources.unix import unix

__all__ = [
    "MemoryLog",
    "file",
    "interface",
    "kafka",
    "log",
    "numbers",
    "pcap",
    "records",
    "tcp",
    "traffic",
    "udp",
    "unix",
]

export_lazily(__name__, MemoryLog="partitions.memory_log.MemoryLog")
