"""Flow export among the UDP packets of a capture."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.addresses import parse_addresses
from streampipe.batch.kinds import TIMES
from streampipe.component.parser import Messages
from streampipe.packets.frames import NO_TIME


def datagrams_of(packets: Batch, ports: Sequence[int]) -> Messages:
    """The payloads that went to one of `ports`, or with no ports, all."""
    chosen = ~packets.get("payload", {Kind.BYTES}).is_missing()
    if ports:
        port = packets.get("dst_port", {Kind.INTEGER})
        chosen &= np.isin(port.values, ports) & ~port.is_missing()
    packets = packets.select(("ts", "src", "src_port", "payload")).take(chosen)
    ts, senders = packets.get("ts", TIMES).as_times(), packets.get("src")
    if senders.kind is not Kind.ADDRESS:
        senders = Column(Kind.ADDRESS, *parse_addresses(senders.to_list()))
    times = np.where(ts.is_missing(), NO_TIME, ts.values)
    messages = Messages.of(packets.get("payload").values.tolist(), senders, times)
    source = packets.get("src_port")
    if source.kind is not Kind.INTEGER:
        return messages
    return replace(messages, ports=np.where(source.is_missing(), 0, source.values))
