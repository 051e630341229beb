"""`lookup` on a million networks, beside maxminddb's C extension called for each address."""

import struct
import time
from ipaddress import IPv4Address
from pathlib import Path

import maxminddb
import numpy as np

from benchmarks.harness import Targets, best_seconds, data_folder, print_table
from streampipe import Batch, Column, Kind
from streampipe.batch.addresses import ADDRESS
from streampipe.component import Context
from streampipe.operators.lookups.lookup import Lookup

BITS, OWNERS, ADDRESSES, BATCH = 20, 50_000, 4_000_000, 1 << 16


def write_tables(owners: np.ndarray) -> tuple[Path, Path]:
    """Every /20 is a network, so the search tree is complete and can be written directly."""
    csv, mmdb = data_folder() / "networks.csv", data_folder() / "networks.mmdb"
    rows = (f"{IPv4Address(n << 32 - BITS)}/{BITS},{asn}\n" for n, asn in enumerate(owners))
    csv.write_text("network,asn\n" + "".join(rows))

    def text(word: str) -> bytes:
        return bytes([0x40 | len(word)]) + word.encode()

    def number(value: int) -> bytes:
        return b"\xc4" + struct.pack(">I", value)

    nodes, records = 2**BITS - 1, [b"\xe1" + text("asn") + number(n) for n in range(OWNERS)]
    tree = np.concatenate([np.arange(1, nodes), nodes + 16 + owners * len(records[0])])
    about = {
        "node_count": number(nodes),
        "record_size": b"\xa1\x20",
        "ip_version": b"\xa1\x04",
        "database_type": text("test"),
        "languages": b"\x00\x04",
        "binary_format_major_version": b"\xa1\x02",
        "binary_format_minor_version": b"\xa0",
        "build_epoch": b"\x01\x02\x01",
        "description": b"\xe0",
    }
    ending = b"\xab\xcd\xefMaxMind.com\xe9" + b"".join(text(k) + v for k, v in about.items())
    mmdb.write_bytes(tree.astype(">u4").tobytes() + bytes(16) + b"".join(records) + ending)
    return csv, mmdb


def main() -> None:
    random = np.random.default_rng(0)
    owners, numbers = random.integers(OWNERS, size=2**BITS), random.integers(2**32, size=ADDRESSES)
    csv, mmdb = write_tables(owners)
    words = np.zeros((ADDRESSES, 4), ">u4")
    words[:, 2], words[:, 3] = 0xFFFF, numbers
    whole = Batch({"src": Column(Kind.ADDRESS, words.view(ADDRESS).ravel())})
    batches = [whole.take(slice(at, at + BATCH)) for at in range(0, ADDRESSES, BATCH)]
    texts = whole["src"][:200_000].to_list()
    with maxminddb.open_database(mmdb, maxminddb.MODE_MMAP_EXT) as reader:
        peer = len(texts) / best_seconds(lambda: [reader.get(text) for text in texts])
    rows, targets = [["maxminddb", "", f"{peer / 1e6:.2f}"]], Targets()
    for path in (csv, mmdb):
        began = time.perf_counter()
        operator = Lookup("src", path).build(Context())

        def run(operator=operator):
            return [found["asn"] for batch in batches for found in operator.process(batch)]

        assert (Column.concat(run()).values == owners[numbers >> 32 - BITS]).all()
        first, rate = time.perf_counter() - began, ADDRESSES / best_seconds(run)
        rows.append([f"lookup, {path.suffix}", f"{first:.1f}", f"{rate / 1e6:.1f}"])
        targets.at_least(f"speed over maxminddb's, {path.suffix}", rate / peer, 20)
    print_table(["", "seconds to load and warm up", "M addresses/s"], rows)
    targets.finish()


if __name__ == "__main__":
    main()
