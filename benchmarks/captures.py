"""Writes the `traffic` generator's packets as a pcap file, as a header capture would have them."""

import os
import struct
from pathlib import Path

import numpy as np

from benchmarks.harness import data_folder
from streampipe.sources.generators.traffic import Traffic, TrafficGenerator

SNAP_LENGTH = 96
SERVERS = 10_000
_SHUFFLED_FROM = 1_767_607_200 * 10**9

_FIELDS = {
    "seconds": ("<u4", 0),
    "nanoseconds": ("<u4", 4),
    "captured": ("<u4", 8),
    "length": ("<u4", 12),
    "ether_type": (">u2", 28),
    "version": ("u1", 30),
    "ip_length": (">u2", 32),
    "ttl": ("u1", 38),
    "proto": ("u1", 39),
    "src": (">u4", 42),
    "dst": (">u4", 46),
    "src_port": (">u2", 50),
    "dst_port": (">u2", 52),
    "udp_length": (">u2", 54),
    "tcp_flags": (">u2", 62),
}


def generated_capture(packets: int, disorder: float = 0.0) -> Path:
    """A million packets a second from 100,000 Zipf sources to 10,000 servers, made on first use."""
    path = data_folder() / f"traffic-{packets}-{disorder}.pcap"
    if not path.exists():
        traffic = Traffic(
            packets=packets, rate=1e6, hosts=100_000, disorder=disorder, displacement=500
        )
        write_capture(path, traffic)
    return path


def slow_link(packets: int) -> Path:
    """50,000 packets a second from the same sources to 200 servers, made on first use."""
    path = data_folder() / f"slow-link-{packets}.pcap"
    if not path.exists():
        write_capture(path, Traffic(packets=packets, rate=5e4, hosts=100_000, disorder=0), 200)
    return path


def write_capture(
    path: Path, traffic: Traffic, servers: int = SERVERS, shuffled: bool = False
) -> None:
    """With `shuffled`, each packet's time is drawn anew from the whole span of the traffic."""
    random = np.random.default_rng(traffic.seed)
    draft = path.with_suffix(f".{os.getpid()}.part")
    with draft.open("wb") as file:
        file.write(file_header(SNAP_LENGTH))
        for reading in TrafficGenerator(traffic).readings():
            batch = reading.batch
            if shuffled:
                span = round(traffic.packets / traffic.rate * 10**9)
                times = _SHUFFLED_FROM + random.integers(span, size=len(batch))
                batch = batch.with_columns({"ts": times})
            file.write(_records(batch, random, servers))
    draft.rename(path)


def file_header(snap_length: int) -> bytes:
    return struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, snap_length, 1)


def record_type(size: int, **more: tuple[str, int]) -> np.dtype:
    """A pcap record of an IPv4 packet on Ethernet. Each further field has a type and an offset."""
    fields = _FIELDS | more
    formats, offsets = zip(*fields.values(), strict=True)
    return np.dtype({"names": [*fields], "formats": formats, "offsets": offsets, "itemsize": size})


def as_stored(records: np.ndarray) -> bytes:
    """Each record, cut to the bytes that it says were captured."""
    in_file = np.arange(records.itemsize) < 16 + records["captured"][:, None]
    return records.view(np.uint8).reshape(len(records), -1)[in_file].tobytes()


def _records(batch, random, servers: int) -> bytes:
    records = np.zeros(len(batch), record_type(16 + SNAP_LENGTH))
    length = batch["length"].values
    records["seconds"], records["nanoseconds"] = np.divmod(batch["ts"].values, 10**9)
    records["captured"], records["length"] = np.minimum(length, SNAP_LENGTH), length
    records["ether_type"], records["version"], records["ip_length"] = 0x0800, 0x45, length - 14
    for name in ("ttl", "proto", "src_port", "dst_port"):
        records[name] = batch[name].values
    records["src"] = batch["src"].values.view(">u4")[3::4]
    records["dst"] = 0xC6120000 + random.integers(servers, size=len(batch))  # in 198.18.0.0/15
    records["udp_length"] = length - 34
    records["tcp_flags"] = np.where(records["proto"] == 6, 0x5000 | batch["tcp_flags"].values, 0)
    return as_stored(records)
