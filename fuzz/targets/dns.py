"""DNS messages, in datagrams, IP fragments and TCP streams, and the tables that pair them.

An input is a run of packets. Each is a `_HEAD` and then as many bytes as that says.
"""

import struct

import numpy as np

from streampipe import Batch, Column, Kind
from streampipe.batch.packed_bytes import PackedBytes
from streampipe.component import Wanted
from streampipe.component.state import pack, unpack
from tests.conversations import CLIENT, SERVER, dns_message, framed, with_records
from tests.support import SECOND, T0, Rig

SHORT_RUN = 600

# what it is, its TCP flags or fragment id, its time, bytes cut off, two numbers, and its size
_HEAD = struct.Struct("<BBbBHHB")
BACK, TCP, _FRAGMENT, _MORE, _OTHER_PORT = 1, 2, 4, 8, 16
_ACK = 0x10
_WANTED = Wanted(frozenset({"registered_domain"}), everything=True)
_TRACKERS = (
    {"type": "dns", "max_pending": 3, "depth": 3},
    {"type": "tcp_rtt", "max_pending": 1},
    {"type": "flows", "max_flows": 2},
)


def packet(kind, data, number=0, flags=_ACK, ack=0):
    return _HEAD.pack(kind, flags, 0, 0, number, ack, len(data)) + data


def seeds():
    for labels in ([], [b"www", b"Example", b"com"], [b"\xfe" * 63, b"." * 61], [b"\0"] * 60):
        query, answer = dns_message(labels), with_records(dns_message(labels, flags=0x8183), 1, 2)
        yield packet(0, query) + packet(BACK, answer)
        yield b"".join(
            [
                packet(0, query),
                packet(BACK | _FRAGMENT, answer[24:], 32),
                packet(BACK | _FRAGMENT | _MORE, answer[:24]),
            ]
        )
        query, answer = framed(query), framed(answer)
        yield b"".join(
            [
                packet(TCP, b"", flags=0x02),
                packet(TCP | BACK, b"", flags=0x12, ack=1),
                packet(TCP, query[9:], 10),
                packet(TCP, query, 1 + len(query)),
                packet(TCP, query[:9], 1),
                packet(TCP | BACK, answer[:20], 50),
                packet(TCP | BACK, answer[20:], 70),
                packet(TCP, b"", 1, flags=0x11, ack=500),
            ]
        )
    longest = dns_message([b"\0"] * 127)
    yield packet(TCP, framed(longest)[:200]) + packet(TCP, framed(longest)[200:], 200)


def read(data: bytes) -> None:
    if batch := packets_of(data):
        for options in _TRACKERS[: 1 if len(data) % 4 else None]:
            _track(options, batch, len(data) % len(batch))


def packets_of(data: bytes) -> Batch:
    records, payloads, at, time = [], [], 0, T0
    while at + _HEAD.size <= len(data) and len(records) < 200:
        kind, flags, step, cut, number, ack, size = _HEAD.unpack_from(data, at)
        payloads.append(data[at + _HEAD.size :][:size])
        at, time = at + _HEAD.size + size, time + step**3 * SECOND // 1000
        records.append(_record(kind, flags, number, ack, len(payloads[-1]) + cut) | {"ts": time})
    if not records:
        return Batch()
    batch = Batch.from_dicts(records)
    column = PackedBytes.pack(Column.of(payloads))
    exact = PackedBytes(column.data.copy(), column.spans)  # so that one byte too many is caught
    return batch.with_columns(
        dict.fromkeys(("payload", "tcp_payload", "fragment_payload"), exact)
        | {"ts": Column(Kind.TIME, np.array([record["ts"] for record in records]))}
    )


def _record(kind, flags, number, ack, size):
    ends = [(CLIENT, 1000 + (kind & _OTHER_PORT)), (SERVER, 53)][:: -1 if kind & BACK else 1]
    record = dict(zip(("src", "src_port", "dst", "dst_port"), ends[0] + ends[1], strict=True))
    record |= {"proto": 6 if kind & TCP else 17, "length": size, "payload_length": size}
    if kind & TCP:
        return record | {
            "tcp_flags": flags,
            "tcp_seq": (number - 30) % 2**32,
            "tcp_ack": (ack - 30) % 2**32,
        }
    if kind & _FRAGMENT:
        more = bool(kind & _MORE)
        return record | {"fragment_id": flags, "fragment_offset": number, "more_fragments": more}
    return record


def _track(options, batch, restart):
    first, second = Rig(options, wanted=_WANTED), Rig(options, wanted=_WANTED)
    rows = first.feed(batch.take(slice(restart))) if restart else []
    second.operator.restore(unpack(pack(first.operator.save())))
    rows += second.feed(batch.take(slice(restart, None))) + second.flush()
    first.tally.add(second.tally)
    assert first.tally.absorbed + first.tally.dropped.total() == len(batch)
    assert all((row.get("qname") or "").isprintable() for row in rows)
