"""Datagrams of flow export, made by hand."""

import socket
import struct

from tests.support import SECOND, T0, udp_frame

EXPORTED, UPTIME = T0 // SECOND, 500_000
USUAL = [(8, 4), (12, 4), (4, 1), (7, 2), (11, 2), (2, 4), (1, 4)]


def usual_record(packets=2, size=300, proto=6):
    ends = socket.inet_aton("10.0.0.1") + socket.inet_aton("10.0.0.2")
    return ends + struct.pack(">BHHII", proto, 1234, 80, packets, size)


def a_set(number, *parts):
    body = b"".join(parts)
    return struct.pack(">HH", number, 4 + len(body)) + body


def _fields(fields):
    """Each is a number and a size, and perhaps an enterprise."""
    return b"".join(struct.pack(">HHI"[: len(field) + 1], *field) for field in fields)


def template(version, number=256, fields=USUAL):
    return a_set(2 * (version == 10), struct.pack(">HH", number, len(fields)), _fields(fields))


def options_template(version, number, scope, fields):
    sizes = (4, 4 * len(fields)) if version == 9 else (1 + len(fields), 1)
    head = struct.pack(">HHH", number, *sizes)
    return a_set(1 if version == 9 else 3, head, _fields([scope, *fields]), bytes(2))


def datagram(version, *sets, domain=1):
    body = b"".join(sets)
    if version == 9:
        return struct.pack(">HHIIII", 9, len(sets), UPTIME, EXPORTED, 0, domain) + body
    return struct.pack(">HHIII", 10, 16 + len(body), EXPORTED, 0, domain) + body


def v5(sampling=0, uptime=UPTIME, first=UPTIME - 3000, last=UPTIME - 1000):
    head = struct.pack(">HHIIIIBBH", 5, 1, uptime, EXPORTED, 0, 0, 0, 3, sampling)
    ends = b"".join(map(socket.inet_aton, ("10.0.0.1", "10.0.0.2", "10.0.0.254")))
    counts = struct.pack(">HHIIII", 7, 8, 2, 300, first, last)
    return head + ends + counts + struct.pack(">HHxBBBHH4x", 1234, 80, 0x12, 6, 32, 64500, 64501)


def _opaque(kind, body):
    return struct.pack(">II", kind, len(body)) + body + bytes(-len(body) % 4)


def sampled_header(frame=None):
    frame = frame or udp_frame(payload=b"x")
    return _opaque(1, struct.pack(">4I", 1, 1500, 4, len(frame)) + frame + bytes(-len(frame) % 4))


def sampled_ipv4():
    ends = socket.inet_aton("10.0.0.1") + socket.inet_aton("192.0.2.1")
    return _opaque(3, struct.pack(">II", 1500, 17) + ends + struct.pack(">4I", 40000, 53, 0, 0))


def flow_sample(item, expanded=False):
    head = (1, 0, 5, 512, 0, 0, 0, 7, 0, 8, 2) if expanded else (1, 5, 512, 0, 0, 7, 8, 2)
    switch = _opaque(1001, struct.pack(">4I", 30, 0, 31, 0))
    return _opaque(3 if expanded else 1, struct.pack(f">{len(head)}I", *head) + switch + item)


def sflow(*samples):
    agent = struct.pack(">II", 5, 1) + socket.inet_aton("192.0.2.99")
    counters = _opaque(2, bytes(12))
    return agent + struct.pack(">4I", 0, 1, UPTIME, len(samples) + 1) + b"".join(samples) + counters
