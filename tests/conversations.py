"""Packets for the operators that follow conversations, and tshark's view of a capture."""

import shutil
import socket
import struct
import subprocess

import pytest

from streampipe import Batch
from streampipe.component import Context, Wanted
from streampipe.component.validation import validate
from streampipe.packets.capture.parser import CaptureParser
from streampipe.packets.decoder import TUNNELLED
from streampipe.packets.options import PacketSpec
from tests.support import SECOND, T0, Rig, pcap_bytes, run_config, udp_frame

FIN, SYN, RST, ACK = 0x01, 0x02, 0x04, 0x10
CLIENT, SERVER = "10.0.0.1", "192.0.2.1"
EVERY_COLUMN = Wanted(frozenset(TUNNELLED.kinds) - {"frame", "link_type"})


def at(seconds):
    return T0 + round(seconds * SECOND)


def tcp(seconds, flags, seq=0, ack=0, port=40000, back=False, data=b"", server_port=443, **more):
    """A packet from the client, or `back` from the server. `more` has `window` or `ip_id`."""
    window, ip_id = more.get("window", 512), more.get("ip_id", 0)
    (src, src_port), (dst, dst_port) = [(CLIENT, port), (SERVER, server_port)][:: -1 if back else 1]
    header = struct.pack(">HHIIBBHHH", src_port, dst_port, seq, ack, 0x50, flags, window, 0, 0)
    ip = struct.pack(">BBHHHBBH", 0x45, 0, 40 + len(data), ip_id, 0, 64, 6, 0)
    ends = socket.inet_aton(src) + socket.inet_aton(dst)
    return at(seconds), bytes(12) + b"\x08\x00" + ip + ends + header + data


def handshake(seconds, port=40000, isn=100):
    return [
        tcp(seconds, SYN, isn, port=port),
        tcp(seconds + 0.03, SYN | ACK, 900, (isn + 1) % 2**32, port, back=True),
        tcp(seconds + 0.04, ACK, (isn + 1) % 2**32, 901, port),
    ]


def udp(seconds, payload=b"", port=40000, back=False, server_port=53):
    ends = (SERVER, CLIENT, server_port, port) if back else (CLIENT, SERVER, port, server_port)
    return at(seconds), udp_frame(*ends, payload)


def dns_message(name=b"www.Example.com", number=7, qtype=1, flags=0):
    labels = name.split(b".") if isinstance(name, bytes) else name
    wire = b"".join(bytes([len(label)]) + label for label in labels if label) + b"\0"
    return struct.pack(">6H", number, flags, 1, 0, 0, 0) + wire + struct.pack(">HH", qtype, 1)


def with_records(message, extended_rcode, answers=1):
    """A response with answers of 16 bytes each, and then an OPT record."""
    records = bytes.fromhex("c00c 0001 0001 0000003c 0004 c0000201") * answers
    opt = struct.pack(">BHHB5x", 0, 41, 4096, extended_rcode)
    return message[:6] + struct.pack(">3H", answers, 0, 1) + message[12:] + records + opt


def client_hello(name, padding=0, record_size=1 << 14):
    """The name comes last, after `padding` bytes, as a large key share would put it."""

    def sized(data, width=2):
        return len(data).to_bytes(width) + data

    extensions = b"\0\x15" + sized(bytes(padding)) + b"\0\0" + sized(sized(b"\0" + sized(name)))
    body = b"\3\3" + bytes(32) + sized(bytes(32), 1) + sized(b"\x13\1") + b"\1\0"
    message = b"\1" + sized(body + sized(extensions), 3)
    parts = (message[at : at + record_size] for at in range(0, len(message), record_size))
    return b"".join(b"\x16\3\1" + sized(part) for part in parts)


def framed(message):
    return struct.pack(">H", len(message)) + message


def fragments(packet, size, number=9, version=4):
    """An IPv4 packet in fragments of `size` bytes, a microsecond apart."""
    time, frame = packet
    parts = []
    for index, offset in enumerate(range(0, len(frame) - 34, size)):
        body, more = frame[34 + offset :][:size], 34 + offset + size < len(frame)
        fields = struct.pack(">3H", 20 + len(body), number, more << 13 | offset // 8)
        head = frame[:16] + fields + frame[22:34]
        if version == 6:
            ends = b"".join(bytes(10) + b"\xff\xff" + frame[at : at + 4] for at in (26, 30))
            head = frame[:12] + struct.pack(">HIHBB", 0x86DD, 6 << 28, 8 + len(body), 44, 64) + ends
            head += struct.pack(">BxHI", 17, offset | more, number)
        parts.append((time + 1000 * index, head + body))
    return parts


def twice(packets):
    """As a mirror of both a switch's ports shows them."""
    return [(time + delay, frame) for time, frame in packets for delay in (0, 10_000)]


def query(seconds, port=40000, **message):
    return udp(seconds, dns_message(**message), port)


def response(seconds, port=40000, rcode=0, **message):
    return udp(seconds, dns_message(flags=0x8000 | rcode, **message), port, back=True)


def arp(seconds):
    return at(seconds), bytes(12) + b"\x08\x06" + bytes(28)


def decode(packets, link=1, wanted=EVERY_COLUMN, **options):
    """One batch of these packets, and the source's tally."""
    context = Context(wanted=wanted)
    parser = CaptureParser(context, "packets", validate(PacketSpec, options).new_decoder(context))
    data, batches = memoryview(pcap_bytes(packets, link)), []
    while len(data):
        batch, taken = parser.parse(data, True)
        batches.append(batch)
        data = data[taken:]
    return Batch.concat(batches), parser.tally


def decoded(packets, wanted=EVERY_COLUMN):
    return decode(packets, wanted=wanted)[0]


def through(options, packets, **context):
    """An operator's rows for these packets, and its tally, which must balance."""
    rig = Rig(options, **context)
    batch = packets if isinstance(packets, Batch) else decoded(packets)
    rows = rig.feed(batch) + rig.flush()
    tally = rig.tally
    assert len(batch) + tally.produced == len(rows) + tally.absorbed + tally.dropped.total()
    return rows, tally


def picked(rows, *names):
    return [tuple(row[name] for name in names) for row in rows]


def on_capture(path, **operator):
    source = {"type": "pcap", "path": str(path)}
    return {"sources": {"wire": source}, "operators": {"it": {"input": "wire", **operator}}}


async def rows_of_capture(path, operator):
    """With tunnels opened, as tshark opens them."""
    config = on_capture(path, **operator)
    config["sources"]["wire"]["tunnels"] = True
    return (await run_config(config, "it"))[0]


def needs(*tools):
    absent = [tool for tool in tools if not shutil.which(tool)]
    return pytest.mark.skipif(bool(absent), reason=f"{', '.join(absent)} is not installed")


def tshark(path, where, *fields, options=()):
    """The fields of the packets that match, as text. Repeated fields are joined by commas."""
    command = ["tshark", "-n", "-r", path, *options, "-Y", where, "-T", "fields"]
    done = subprocess.run(
        [*command, *(f"-e{field}" for field in fields)], capture_output=True, text=True, check=True
    )
    return [line.split("\t") for line in done.stdout.splitlines()]


def epoch_nanoseconds(text):
    whole, fraction = text.split(".")
    return int(whole + fraction.ljust(9, "0"))
