"""A minute of made-up packets and log lines, the same on every run."""

import json
import random
import socket
import struct
from pathlib import Path

START = 1_767_607_200  # 2026-01-05T10:00:00Z
SERVER = "192.0.2.1"
_FILES = 4
_FIN, _SYN, _ACK = 0x01, 0x02, 0x10


def write_inputs():
    """Into the current folder. There are several files, so that a run can stop between two."""
    packets, lines = _packets(), _log_lines()
    header = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    for number in range(_FILES):
        Path(f"{number}.pcap").write_bytes(header + b"".join(_part(packets, number)))
        Path(f"{number}.log").write_text("".join(_part(lines, number)))


def _part(items, number):
    return items[len(items) * number // _FILES : len(items) * (number + 1) // _FILES]


def _log_lines():
    records = (
        {"ts": START + step / 4, "host": f"web-{step % 3}", "ms": step**2 % 97 + 0.5}
        for step in range(240)
    )
    return [json.dumps(record) + "\n" for record in records]


def _packets():
    """Whole and broken conversations. Neighbours are swapped, but none is far out of order."""
    chance, frames = random.Random(0), []
    for step in range(120):
        time, client = step / 2, (f"10.0.0.{step**2 % 11}", 1024 + int(chance.random() * 3000))
        frames += _connection(time, client)[: 1 + step % 5]
        frames += _lookup(time + 0.1, client, f"www.site{step % 3}.example")[: 1 + (step % 7 > 0)]
        if step % 6 == 0:
            frames.append((time + 0.3, _udp(("10.0.1.1", 9000), (SERVER, 2055), _export(step))))
    frames.sort()
    for at in range(5, len(frames) - 1, 17):
        frames[at], frames[at + 1] = frames[at + 1], frames[at]
    return [
        struct.pack("<4I", *divmod(START * 10**6 + round(time * 1e6), 10**6), *[len(frame)] * 2)
        + frame
        for time, frame in frames
    ]


def _connection(time, client):
    server = (SERVER, 443)
    return [
        (time, _tcp(client, server, _SYN, 100, 0)),
        (time + 0.03, _tcp(server, client, _SYN | _ACK, 900, 101)),
        (time + 0.74, _tcp(client, server, _ACK, 101, 901)),
        (time + 0.85, _tcp(client, server, _FIN | _ACK, 101, 901)),
        (time + 0.86, _tcp(server, client, _FIN | _ACK, 901, 102)),
    ]


def _lookup(time, client, name):
    labels = b"".join(bytes([len(label)]) + label.encode() for label in name.split("."))
    query, response = (
        struct.pack(">6H", 7, flags, 1, 0, 0, 0) + labels + b"\0\0\1\0\1" for flags in (0, 0x8000)
    )
    server = (SERVER, 53)
    return [(time, _udp(client, server, query)), (time + 0.62, _udp(server, client, response))]


def _export(step):
    """NetFlow v9. The template comes only now and then, so the first data has to wait for it."""
    fields = [8, 4, 12, 4, 4, 1, 7, 2, 11, 2, 2, 4, 1, 4]
    template = struct.pack(">18H", 0, 36, 256, 7, *fields) if step % 30 == 12 else b""
    ends = socket.inet_aton("10.0.0.1") + socket.inet_aton(SERVER)
    data = struct.pack(">HH8sBHHII", 256, 25, ends, 6, 1234, 80, 2, 300 + step)
    head = struct.pack(">HH4I", 9, 1 + bool(template), 500_000, START + step // 2, step // 6, 1)
    return head + template + data


def _tcp(src, dst, flags, seq, ack):
    return _ip(src, dst, 6, struct.pack(">IIBBHHH", seq, ack, 0x50, flags, 1024, 0, 0))


def _udp(src, dst, payload):
    return _ip(src, dst, 17, struct.pack(">HH", 8 + len(payload), 0) + payload)


def _ip(src, dst, proto, after_ports):
    header = struct.pack(">BBHHHBBH", 0x45, 0, 24 + len(after_ports), 0, 0, 64, proto, 0)
    ends = socket.inet_aton(src[0]) + socket.inet_aton(dst[0]) + struct.pack(">HH", src[1], dst[1])
    return bytes(12) + b"\x08\x00" + header + ends + after_ports
