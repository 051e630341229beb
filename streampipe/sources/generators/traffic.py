"""The `traffic` source: made-up packets, for trying a pipeline with no capture at hand."""

from collections.abc import Generator

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.addresses import ADDRESS
from streampipe.batch.arrays import Array
from streampipe.batch.times import SECOND, parse_time
from streampipe.component import (
    Context,
    Reading,
    Source,
    State,
    component,
    option,
    source_function,
)
from streampipe.errors import OptionError
from streampipe.packets.decoder import PACKETS
from streampipe.sources.pacing import PacedSpec
from streampipe.sources.threaded import ThreadedSource

_BATCH = 1 << 15
# protocol, port, share of packets
_SERVICES = np.array(
    [(6, 443, 62), (17, 443, 14), (6, 80, 10), (17, 53, 8), (6, 22, 4), (17, 123, 2)]
)
_CLIENTS, _SERVERS = 0x0A000000, 0xC0000200  # 10.0.0.0/8 and 192.0.2.0/24
_SYN, _ACK, _PSH = 0x02, 0x10, 0x08


@component("traffic")
class Traffic(PacedSpec):
    """Seeded, made-up packets: a few loud talkers, the usual mix of sizes, and some disorder."""

    packets: int = option("How many packets to make.", default=1_000_000, ge=0)
    rate: float = option("Packets a second of event time.", default=100_000, ge=0.001, le=1e9)
    hosts: int = option("How many source addresses.", default=10_000, ge=1, le=1 << 24)
    skew: float = option("The Zipf exponent of the hosts' shares.", default=1.1, ge=0, le=10)
    disorder: float = option("The share of packets that are delayed.", default=0.01, ge=0, le=1)
    displacement: int = option(
        "The most places that one is delayed by.", default=100, ge=1, le=_BATCH
    )
    start: str = option("The time of the first packet.", default="2026-01-05T10:00:00Z")
    seed: int = option("The same seed gives the same packets.", default=0, ge=0)

    def check(self) -> None:
        start = parse_time(self.start)
        if start is None:
            raise OptionError("start", "give a time such as 2026-01-05T10:00:00Z")
        if start + self.packets / self.rate * SECOND >= 2**63:
            raise OptionError("packets", "at this rate they would go past the year 2262")

    def columns(self) -> Schema:
        kinds = PACKETS.kinds.items()
        return Schema({name: kind for name, kind in kinds if name not in PACKETS.on_demand})

    def build(self, context: Context) -> Source:
        return self.paced(context, lambda _: TrafficGenerator(self))


class TrafficGenerator(ThreadedSource):
    def __init__(self, options: Traffic) -> None:
        self._options = options
        self._made = 0

    def restore(self, position: State) -> None:
        self._made = position

    def progress(self) -> tuple[int, int]:
        return self._made, self._options.packets

    def readings(self) -> Generator[Reading, None, None]:
        shares = np.cumsum(np.arange(1, self._options.hosts + 1) ** -float(self._options.skew))
        while self._made < self._options.packets and not self.stopping:
            count = min(_BATCH, self._options.packets - self._made)
            # Seeded by position, so that a resumed run makes the same packets.
            random = np.random.default_rng([self._options.seed, self._made])
            batch = self._packets(random, count, shares)
            self._made += count
            yield Reading(batch, self._made)

    def _packets(self, random: np.random.Generator, count: int, shares: Array) -> Batch:
        hosts = np.searchsorted(shares, random.random(count) * shares[-1])
        proto, port, _ = random.choice(_SERVICES, count, p=_SERVICES[:, 2] / 100).T
        size = random.random(count)
        other_sizes = np.clip(random.lognormal(5.6, 0.9, count), 60, 1514)
        length = np.select([size < 0.35, size < 0.7], [66, 1514], other_sizes).astype(np.uint32)
        flags = np.select([size < 0.02, size < 0.7], [_SYN, _ACK], _ACK | _PSH)
        return Batch(
            {
                "ts": Column(Kind.TIME, self._times(random, count)),
                "length": length,
                "captured": length,
                "vlan": Column.absent(count, Kind.INTEGER),
                "ip_version": np.full(count, 4, np.uint8),
                # An odd multiplier scatters the hosts over the network without a collision.
                "src": _ipv4(_CLIENTS + (hosts + 1) * 0x9E3779 % (1 << 24)),
                "dst": _ipv4(_SERVERS + random.integers(1, 255, count)),
                "proto": proto.astype(np.uint8),
                "ttl": (64 - hosts % 12).astype(np.uint8),
                "src_port": random.integers(32768, 61000, count, np.uint16),
                "dst_port": port.astype(np.uint16),
                "tcp_flags": Column(Kind.INTEGER, flags.astype(np.uint16), proto != 6),
            }
        )

    def _times(self, random: np.random.Generator, count: int) -> Array:
        options = self._options
        places = self._made + np.arange(count)
        offsets = ((places + random.random(count)) * (SECOND / options.rate)).astype(np.int64)
        delayed = random.random(count) < options.disorder
        delays = delayed * (random.integers(1, options.displacement + 1, count) + 0.5)
        times: Array = offsets[np.argsort(places + delays, kind="stable")]
        return times + (parse_time(options.start) or 0)


def _ipv4(numbers: Array) -> Array:
    words = np.zeros((len(numbers), 4), ">u4")
    words[:, 2], words[:, 3] = 0xFFFF, numbers
    return words.view(ADDRESS).ravel()


traffic = source_function(Traffic)
