"""`names` and `tcp_analysis`: ClientHellos, requests, DNS answers and sequence numbers.

An input is a run of packets, as for the target `dns`.
"""

from fuzz.targets.dns import BACK, TCP, packet, packets_of
from streampipe.component.state import pack, unpack
from tests.conversations import ACK, FIN, SYN, client_hello, dns_message, framed, with_records
from tests.support import Rig

SHORT_RUN = 300

_OPERATORS = ({"type": "names", "max_entries": 3}, {"type": "tcp_analysis", "max_connections": 2})


def seeds():
    shake = packet(TCP, b"", flags=SYN) + packet(TCP | BACK, b"", flags=SYN | ACK, ack=1)
    request = b"GET / HTTP/1.1\r\nAccept: */*\r\nHost: [::1]:80 \r\n\r\n"
    for opening in (client_hello(b"a.example."), client_hello(b"\x1b" * 64, 9, 40), request):
        yield packet(TCP, opening)
        parts = [packet(TCP, opening[at : at + 9], 1 + at) for at in range(0, len(opening), 9)]
        reply = packet(TCP | BACK, b"ok", 1, ack=1 + len(opening))
        yield shake + b"".join(parts) + parts[1] + reply
        yield shake + b"".join(parts[::-1]) + reply + packet(TCP, b"", 1, flags=FIN | ACK, ack=3)
    answer = with_records(dns_message(flags=0x8180), 0, 2)
    yield packet(BACK, answer) + packet(TCP | BACK, framed(answer)) + shake + packet(0, b"quic")


def read(data: bytes) -> None:
    if not (batch := packets_of(data)):
        return
    batch = batch.with_columns({"tcp_window": [byte & 3 for byte in data[: len(batch)]]})
    restart = len(data) % len(batch)
    for options in _OPERATORS:
        first, second = Rig(options), Rig(options)
        rows = first.feed(batch.take(slice(restart))) if restart else []
        second.operator.restore(unpack(pack(first.operator.save())))
        rows += second.feed(batch.take(slice(restart, None))) + second.flush()
        assert len(rows) == len(batch)
        assert all((row.get("server_name") or "").isprintable() for row in rows)
        numbers = (value for row in rows for value in row.values() if isinstance(value, float))
        assert min(numbers, default=0) >= 0
