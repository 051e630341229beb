"""NetFlow, IPFIX and sFlow. An input is datagrams from one address, with a marker between them."""

import struct
from functools import partial

from fuzz.streams import parse_as_message, parse_in_two_parts
from streampipe.component import Context
from streampipe.component.state import pack, unpack
from streampipe.component.validation import validate
from streampipe.sources.decoding import DecodingSpec
from tests import flow_export as made
from tests.support import udp_frame

SHORT_RUN = 600

_BETWEEN = b"<next>"
_SOURCE = validate(
    DecodingSpec, {"format": {"type": "netflow", "template_lifetime": "1h", "max_flows": 4}}
)
# IPv6 addresses, times of several kinds, flags, and a sampling interval
_RICH = [(27, 16), (28, 16), (22, 4), (21, 4), (152, 8), (155, 8), (6, 2), (34, 4), (1, 8)]
_VARIABLE = [(82, 0xFFFF), (0x8001, 4, 9), (1, 2)]


def seeds():
    yield made.v5(sampling=0x4064)
    yield made.sflow(made.flow_sample(made.sampled_header()))
    yield made.sflow(made.flow_sample(made.sampled_ipv4(), expanded=True))
    for version in (9, 10):
        datagram = partial(made.datagram, version)
        usual = made.a_set(256, made.usual_record() * 2)
        rich = made.template(version, 300, _RICH), made.a_set(300, bytes(range(70)))
        sampling = made.options_template(version, 257, (1, 4), [(34, 4), (160, 8)])
        rate = made.a_set(257, struct.pack(">IIQ", 1, 100, 1767607200000))
        yield datagram(made.template(version), usual, *rich)
        yield datagram(usual) + _BETWEEN + datagram(sampling, rate, made.template(version), usual)
    records = b"\3eth" + bytes(6) + b"\xff\0\2lo" + bytes(6)
    yield made.datagram(10, made.template(10, 256, _VARIABLE), made.a_set(256, records))
    yield made.sflow(made.flow_sample(made.gateway([1, 2], [3])))
    yield from (_BETWEEN.join(made.datagram(10, each) for each in story) for story in _stories())


def _stories():
    """Sets of IPFIX, each for a datagram of its own."""
    frame, flow = udp_frame(payload=b"x"), {8: "10.0.0.1", 61: b"\1", 10: 1, 14: 2}
    section = made.template(10, 256, [(312, 2), (315, 0xFFFF)])
    yield made.a_set(256, b"\0\x63", bytes([len(frame)]), frame), section
    yield made.flows({313: frame[14:], 323: bytes(8), 409: 0, 408: 1}), made.template(10, 2, [])
    totals = [{**flow, 85: n, 86: n, -85: n, 150: 5, 151: n, 136: 2, 56: bytes(6)} for n in (9, 7)]
    yield made.flows(*totals), made.flows(*totals), made.template(10, 256, [])
    yield [made.flows({148: 1, 233: event, 231: 9, 232: 4, 298: 1}) for event in (1, 5, 2)]
    yield [made.flows({**flow, 1: 5, 23: 9, 24: 1, 34: 1 << 24, 311: struct.pack(">d", 0.1)})]
    sampled = made.flows({**flow, 1: 5, 301: 1, 302: 3, 138: 1, 141: 1, 143: 1})
    for scope in (10, 14, 138, 141, 143, 144, 145, 149, 301):
        yield made.options({scope: 1, 305: 1, 306: 9}), sampled
    hashed = made.options({302: 2, 329: 0, 330: 99, 331: 0, 332: 9})
    yield hashed + made.options([(301, 1), (302, 2), (302, 3)], number=301), sampled


def read(data: bytes) -> None:
    new_parser = partial(_SOURCE.new_parser, Context(), "input")
    parser = new_parser()
    for datagram in data.split(_BETWEEN, 8):
        parse_as_message(
            parser, datagram, port=(1 + sum(datagram[11:12])) % 3
        )  # by its sequence number
        state, parser = pack(parser.save()), new_parser()
        parser.restore(unpack(state))
    if data.startswith(b"\0\x0a"):
        parse_in_two_parts(new_parser, data.replace(_BETWEEN, b""))
