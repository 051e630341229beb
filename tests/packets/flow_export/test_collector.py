import socket
import struct
from pathlib import Path

import pytest

from streampipe.component.state import pack, unpack
from tests.conversations import picked, through, udp
from tests.flow_export import (
    a_set,
    datagram,
    flows,
    new_parser,
    options,
    read,
    template,
    usual_record,
)
from tests.live import running
from tests.support import pcap_bytes, run_config

DATA = a_set(256, usual_record())
PAIR = datagram(10, a_set(256, struct.pack(">II", 1, 2)))
LAYOUTS = [datagram(10, template(10, 256, each)) for each in ([(1, 4), (2, 4)], [(2, 4), (1, 4)])]
# By exporter. The second one's data comes when only the first has sent a template.
TWO_EXPORTERS = [(0, LAYOUTS[0]), (1, PAIR), (1, LAYOUTS[1]), (0, PAIR), (1, PAIR)]
APART = [(2, 1), (1, 2), (2, 1)]


async def test_exporters_at_one_address_in_a_capture(tmp_path):
    packets = [udp(0, data, port=1001 + which) for which, data in TWO_EXPORTERS]
    assert picked(through({"type": "netflow"}, packets)[0], "bytes", "packets") == APART
    path = tmp_path / "export.pcap"
    path.write_bytes(pcap_bytes(packets))
    source = {"type": "file", "path": str(path), "format": "netflow"}
    rows, _ = await run_config({"sources": {"export": source}}, "export")
    assert picked(rows, "bytes", "packets") == APART


async def test_exporters_at_one_address_over_a_socket():
    with socket.socket(type=socket.SOCK_DGRAM) as one, socket.socket(type=socket.SOCK_DGRAM) as two:
        async with running({"type": "udp", "listen": "127.0.0.1:0", "format": "netflow"}) as run:
            for which, data in TWO_EXPORTERS:
                (one, two)[which].sendto(data, run.address)
    assert picked(run.rows, "bytes", "packets") == APART


@pytest.mark.parametrize("by_port", [True, False])
def test_templates_from_another_port(by_port, caplog):
    packets = [udp(0, LAYOUTS[0], port=1), udp(0, PAIR, port=2)]
    rows, tally = through({"type": "netflow", "by_port": by_port}, packets)
    assert (len(rows), tally.dropped["no_template"]) == ((0, 1) if by_port else (1, 0))
    assert ("by_port: false" in caplog.text) == by_port


def restored(name, **chosen):
    parser = new_parser(**chosen)
    parser.restore(unpack((Path(__file__).parents[1] / name).read_bytes()))
    return parser


def test_a_state_with_no_ports_serves_any_port_until_it_is_contradicted():
    parser = restored("netflow.v1")
    assert picked(read(parser, datagram(9, DATA, template(9, 400)), port=5), "packets") == [
        (20,),
        (50,),
    ]
    read(parser, datagram(9, template(9, 256, [(1, 4)])), port=5)
    assert read(parser, datagram(9, DATA), port=6) == []


def parser_with_ports_and_totals():
    parser = new_parser(template_lifetime="1m")
    sets = (
        flows({8: "10.0.0.1", 56: b"abcdef", 85: 100}),
        options({145: 256, 34: 10}),
        a_set(400, bytes(4)),
    )
    read(parser, datagram(10, *sets), port=5)
    return parser


def test_a_state_with_ports_and_totals_carries_on():
    parser = restored("netflow.v2", template_lifetime="1m")
    assert pack(parser.save()) == pack(parser_with_ports_and_totals().save())
    grown = datagram(10, a_set(256, socket.inet_aton("10.0.0.1"), b"abcdef", (130).to_bytes(4)))
    assert picked(read(parser, grown, port=5), "bytes") == [(300,)]
    assert read(parser, grown, port=6) + read(parser, grown, port=5, seconds=60) == []


@pytest.mark.parametrize("number", [256, 2], ids=["one", "all"])
def test_a_withdrawal_counts_only_in_a_stream(number):
    messages = [datagram(10, each) for each in (template(10), DATA, template(10, number, []), DATA)]
    parser = new_parser()
    assert len(read(parser, *messages)) == 2
    assert (parser.tally.dropped, parser.tally.noted) == ({}, {"ignored_withdrawals": 1})
    parser = new_parser()
    batch, _ = parser.parse(memoryview(b"".join(messages)), True)
    assert (len(batch), parser.tally.dropped) == (1, {"no_template": 1})


def test_a_template_lasts_for_its_lifetime_from_when_it_was_last_sent():
    parser, defined, data = (
        new_parser(template_lifetime="30m"),
        datagram(9, template(9)),
        datagram(9, DATA),
    )
    story = (0, defined), (1000, defined), (2799, data), (2800, data), (2801, defined)
    assert [len(read(parser, each, seconds=seconds)) for seconds, each in story] == [0, 0, 1, 0, 1]
    assert parser.tally.noted == {"expired_templates": 1, "before_template": 1}
