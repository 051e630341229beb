"""Datagrams of flow export, made by hand, and a parser to read them."""

import socket
import struct
from dataclasses import replace

import numpy as np

from streampipe.batch import Column, Kind
from streampipe.batch.addresses import parse_addresses
from streampipe.component import Context
from streampipe.component.format import as_format
from streampipe.component.parser import Messages, Rules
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


def _described(number, records):
    """The fields and the set of records such as {element: value}, or lists of such pairs.

    A value is bytes, an IPv4 address, or a number of 4 bytes. Element -n is n's reverse.
    """

    def encoded(value):
        if isinstance(value, str):
            return socket.inet_aton(value)
        return value if isinstance(value, bytes) else value.to_bytes(4)

    records = [list(each.items()) if isinstance(each, dict) else each for each in records]
    fields = [
        (element, len(encoded(value))) if element > 0 else (0x8000 - element, 4, 29305)
        for element, value in records[0]
    ]
    return fields, a_set(number, *(encoded(value) for each in records for _, value in each))


def flows(*records, version=10, number=256):
    """A template and its records."""
    fields, data = _described(number, records)
    return template(version, number, fields) + data


def options(*records, version=10, number=300):
    """An options template, whose first field is its scope, and its records."""
    fields, data = _described(number, records)
    return options_template(version, number, fields[0], fields[1:]) + data


def datagram(version, *sets, domain=1, seconds=0):
    body = b"".join(sets)
    if version == 9:
        return struct.pack(">HHIIII", 9, len(sets), UPTIME, EXPORTED + seconds, 0, domain) + body
    return struct.pack(">HHIII", 10, 16 + len(body), EXPORTED + seconds, 0, domain) + body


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


def gateway(*segments):
    """From AS 64500, through a router of AS 64499."""
    body = struct.pack(">I4s4I", 1, socket.inet_aton("10.0.0.254"), 64499, 64500, 1, len(segments))
    for path in segments:
        body += struct.pack(f">{2 + len(path)}I", 2, len(path), *path)
    return _opaque(1003, body + bytes(8))


def flow_sample(item, expanded=False):
    head = (1, 0, 5, 512, 0, 0, 0, 7, 0, 8, 2) if expanded else (1, 5, 512, 0, 0, 7, 8, 2)
    switch = _opaque(1001, struct.pack(">4I", 30, 0, 31, 0))
    return _opaque(3 if expanded else 1, struct.pack(f">{len(head)}I", *head) + switch + item)


def sflow(*samples):
    agent = struct.pack(">II", 5, 1) + socket.inet_aton("192.0.2.99")
    counters = _opaque(2, bytes(12))
    return agent + struct.pack(">4I", 0, 1, UPTIME, len(samples) + 1) + b"".join(samples) + counters


def new_parser(rules=None, **chosen):
    return as_format({"type": "netflow", **chosen}).build(Context(), "test", rules or Rules())


def read(parser, *datagrams, sender="192.0.2.7", port=0, seconds=0):
    senders = Column(Kind.ADDRESS, parse_addresses([sender] * len(datagrams))[0])
    messages = Messages.of(datagrams, senders, T0 + round(seconds * SECOND))
    ports = np.full(len(datagrams), port)
    return parser.parse_messages(replace(messages, ports=ports)).to_dicts()
