"""Decoding inside tunnels. Each layer is one more pass, so plain decoding pays nothing for it."""

from collections.abc import Collection

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.addresses import ADDRESS
from streampipe.batch.arrays import Array
from streampipe.component import Context, Tally
from streampipe.packets import _headers, _tunnels
from streampipe.packets.decoder import PACKETS, PacketDecoder
from streampipe.packets.frames import Frames

MAX_DEPTH = 4
TUNNELLED = PACKETS.with_columns(
    {"outer_src": Kind.ADDRESS, "outer_dst": Kind.ADDRESS, "tunnel_id": Kind.INTEGER}
)


class TunnelDecoder(PacketDecoder):
    """Takes the headers' columns from the innermost packet. Lengths stay those of the wire."""

    def __init__(self, context: Context, kinds: Collection[str], vxlan_ports: list[int]) -> None:
        super().__init__(context)
        self._kinds = kinds
        self._vxlan_ports = np.zeros(1 << 16, np.uint8)
        self._vxlan_ports[vxlan_ports] = "vxlan" in kinds

    def decode(self, data: memoryview, frames: Frames, tally: Tally) -> Batch:
        count, inner = len(frames.start), Frames(*(array.copy() for array in frames))
        ends = {name: np.empty(count, ADDRESS) for name in ("src", "dst")}
        ids = np.full(count, -1)
        for depth in range(MAX_DEPTH):
            if not self._enter(data, inner, ids, {} if depth else ends):
                break
        plain = inner.start == frames.start
        outer = {
            "length": Column(Kind.INTEGER, frames.length),
            "captured": Column(Kind.INTEGER, frames.captured),
            "outer_src": Column(Kind.ADDRESS, ends["src"], plain),
            "outer_dst": Column(Kind.ADDRESS, ends["dst"], plain),
            "tunnel_id": Column(Kind.INTEGER, ids, ids < 0),
        }
        wanted = {name: column for name, column in outer.items() if name in self._context.wanted}
        return super().decode(data, inner, tally).with_columns(wanted)

    def _enter(self, data: memoryview, frames: Frames, ids: Array, also: dict[str, Array]) -> int:
        count = len(frames.start)
        kinds = {"body": np.uint64, "proto": np.uint8, "dst_port": np.uint16}
        found = {name: np.empty(count, kind) for name, kind in kinds.items()}
        _headers.decode(data, *frames[:3], frames.link, np.empty(count, np.uint16), found | also)
        chosen = "ipip" in self._kinds, "gre" in self._kinds, self._vxlan_ports
        headers = found["body"], found["proto"], found["dst_port"]
        return _tunnels.enter(data, *headers, *chosen, *frames[:3], frames.link, ids)
