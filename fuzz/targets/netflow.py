"""NetFlow, IPFIX and sFlow. An input is datagrams from one exporter, with a marker between them."""

import struct
from functools import partial

from fuzz.streams import parse_as_message, parse_in_two_parts
from streampipe.component import Context
from streampipe.component.state import pack, unpack
from streampipe.component.validation import validate
from streampipe.sources.decoding import DecodingSpec
from tests import flow_export as made

SHORT_RUN = 600

_BETWEEN = b"<next>"
_SOURCE = validate(DecodingSpec, {"format": "netflow"})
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


def read(data: bytes) -> None:
    new_parser = partial(_SOURCE.new_parser, Context(), "input")
    parser = new_parser()
    for datagram in data.split(_BETWEEN, 8):
        parse_as_message(parser, datagram)
        state, parser = pack(parser.save()), new_parser()
        parser.restore(unpack(state))
    if data.startswith(b"\0\x0a"):
        parse_in_two_parts(new_parser, data.replace(_BETWEEN, b""))
