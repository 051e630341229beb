import pytest

from tests.conversations import arp, decoded, needs, on_capture, picked, through, tshark, udp
from tests.flow_export import a_set, datagram, usual_record, v5
from tests.support import Rig, run_config

ORPHAN = datagram(9, a_set(256, usual_record()))


def test_every_packet_is_accounted_for():
    payloads = v5(), v5()[:-1], b"other", ORPHAN
    packets = [*(udp(0, each, server_port=2055) for each in payloads), udp(0, v5()), arp(0)]
    rows, tally = through({"type": "netflow", "ports": 2055}, packets)
    assert picked(rows, "bytes", "exporter") == [(300, "10.0.0.1")]
    assert tally.dropped == {"filtered": 3, "malformed": 1, "no_template": 1}


def test_held_data_is_counted_after_a_silence():
    rig = Rig({"type": "netflow", "hold": "5s"}, live=True)
    rig.feed(decoded([udp(0, ORPHAN)]))
    rig.tick(4.9)
    assert rig.tally.dropped == {}
    rig.tick(5)
    assert rig.tally.dropped == {"no_template": 1}


def numbers(column):
    return [int(number) for cell in column for number in cell.split(",") if number]


@needs("tshark")
@pytest.mark.parametrize(
    "name",
    [
        "pktvisor_nf5.pcap",
        "pktvisor_nf9.pcap",
        "pktvisor_ipfix.pcap",
        "tcpdump_sflow_multiple_counter_30_pdus.pcap",  # it has five datagrams of v5 too
    ],
)
async def test_flows_agree_with_tshark(shared, name):
    path = shared / "captures" / name
    as_flows = ["-dudp.port==2059,cflow", "-dudp.port==6343,cflow"]
    where = "cflow.octets and cflow.version in {5, 9, 10}"
    theirs = tshark(path, where, "cflow.packets", "cflow.octets", options=as_flows)
    rows, _ = await run_config(on_capture(path, type="netflow"), "it")
    assert rows
    assert picked(rows, "packets", "bytes") == list(
        zip(*map(numbers, zip(*theirs, strict=True)), strict=True)
    )


@needs("tshark")
async def test_samples_agree_with_tshark(shared):
    path = shared / "captures" / "pktvisor_sflow_ipv6.pcap"
    fields = "sflow_245.agent", "ipv6.src", "sflow_245.header.frame_length"
    rows, _ = await run_config(on_capture(path, type="netflow"), "it")
    ours = [[row["exporter"], row["src"], str(row["bytes"])] for row in rows]
    assert ours == tshark(path, "sflow", *fields) != []


async def test_the_file_source_gives_the_same_rows(shared):
    path = shared / "captures" / "pktvisor_ipfix.pcap"
    source = {"type": "file", "path": str(path), "format": "netflow"}
    rows, _ = await run_config({"sources": {"export": source}}, "export")
    assert len(rows) == 23
    assert rows == (await run_config(on_capture(path, type="netflow"), "it"))[0]
