import random

import pytest

from streampipe import Batch
from streampipe.component.state import pack, unpack
from streampipe.operators.tracking import tcp_analysis
from tests.conversations import (
    ACK,
    CLIENT,
    FIN,
    RST,
    SERVER,
    SYN,
    arp,
    decode,
    decoded,
    handshake,
    needs,
    picked,
    rows_of_capture,
    tcp,
    through,
    tshark,
    twice,
)
from tests.support import Rig

OPTIONS = {"type": "tcp_analysis"}
DELAYS = ("network_delay", "loss_delay", "server_delay", "receiver_delay")


def analysed(packets, **options):
    return through(OPTIONS | options, packets)[0]


def where(rows, name):
    return {index: row[name] for index, row in enumerate(rows) if row[name]}


def sent(seconds, offset, size=100, isn=100, ack=901, **more):
    return tcp(seconds, ACK, (isn + 1 + offset) % 2**32, ack, data=bytes(size), **more)


def acked(seconds, offset, size=0, isn=100, seq=901, **more):
    return tcp(seconds, ACK, seq, (isn + 1 + offset) % 2**32, back=True, data=bytes(size), **more)


@pytest.mark.parametrize("isn", [100, 2**32 - 150])
def test_an_exchange_is_split_between_network_and_server(isn):
    talk = [sent(1, 0, isn=isn), sent(1.1, 100, isn=isn), acked(1.13, 200, isn=isn)]
    talk += [acked(1.6, 200, 50, isn), acked(1.7, 200, 50, isn, seq=951)]
    rows = analysed(handshake(0, isn=isn) + talk)
    assert where(rows, "ack_rtt") == {1: 0.03, 2: 0.01, 5: 0.03}
    assert where(rows, "response_time") == {6: 0.5}
    assert [where(rows, name) for name in DELAYS] == [{6: 0.04}, {}, {6: 0.47}, {}]
    assert not where(rows, "retransmission")
    assert set(picked(rows, "client", "client_port", "server", "server_port")) == {
        (CLIENT, 40000, SERVER, 443)
    }


def test_no_round_trip_is_timed_across_a_retransmission():
    talk = [sent(1, 0), sent(1.01, 100), sent(1.25, 0), sent(1.75, 0), acked(1.78, 200)]
    rows = analysed([*handshake(0), *talk, sent(2, 200), acked(2.03, 300)])
    assert list(where(rows, "retransmission")) == [5, 6]
    assert where(rows, "loss_delay") == {5: 0.25, 6: 0.5}
    assert list(where(rows, "ack_rtt")) == [1, 2, 9]


@pytest.mark.parametrize(("delay", "mark"), [(0.02, "out_of_order"), (0.05, "retransmission")])
def test_a_gap_that_fills_within_a_round_trip_was_no_loss(delay, mark):
    rows = analysed([*handshake(0), sent(1, 100), sent(1 + delay, 0), sent(2, 200)])
    assert list(where(rows, mark)) == [4]
    assert not rows[4]["out_of_order"] or not rows[4]["retransmission"]


def test_packets_that_were_captured_twice_change_no_timing():
    talk = [*handshake(0), sent(1, 0), acked(1.03, 100, window=0), acked(1.5, 100, 50)]
    once, doubled = analysed(talk), analysed(twice(talk))
    timings = ("ack_rtt", "response_time", "loss_delay", "zero_window")
    assert picked(doubled[::2], *timings) == picked(once, *timings)
    assert not any(map(any, picked(doubled[1::2], *timings)))
    assert list(where(doubled, "duplicate")) == list(where(doubled, "retransmission"))
    assert list(where(doubled, "duplicate")) == [1, 3, 7, 11]


@pytest.mark.parametrize("ids", [(1, 2, 3), (0, 0, 0)])
def test_a_fast_retransmission_on_a_fast_network_is_no_duplicate(ids):
    times, offsets = (1, 1.00001, 1.0001), (0, 100, 0)
    talk = [sent(*each[:2], ip_id=each[2]) for each in zip(times, offsets, ids, strict=True)]
    assert picked(analysed(handshake(0) + talk)[-1:], "retransmission", "duplicate") == [
        (True, False)
    ]


def test_keep_alives_are_neither_losses_nor_requests():
    talk = [sent(1, 0), acked(1.1, 100, 50)]
    for time in (60, 7260):
        talk += [sent(time, 99, 1), acked(time + 0.03, 100, seq=951), sent(time + 1, 99, 0)]
    rows = analysed([*handshake(0), *talk, acked(7300, 100, 50, seq=951)])
    assert not where(rows, "retransmission")
    assert list(where(rows, "response_time")) == [4]


def test_a_shut_window_is_charged_until_it_opens():
    talk = [sent(1, 0), acked(1.5, 100, window=0), sent(2, 100, 1), acked(2.5, 100, window=0)]
    talk += [acked(4, 100), sent(5, 100), tcp(6, RST, 301, window=0)]
    rows = analysed(handshake(0) + talk)
    assert list(where(rows, "zero_window")) == [4, 6]
    assert sum(where(rows, "receiver_delay").values()) == 2.5
    assert not where(rows, "retransmission")


def test_each_ack_within_an_offloaded_segment_is_timed():
    rows = analysed([*handshake(0), sent(1, 0, 9000), acked(1.03, 3000), acked(1.04, 9000)])
    assert picked(rows[-2:], "ack_rtt") == [(0.03,), (0.04,)]


def test_a_connection_that_began_before_the_capture():
    rows = analysed([acked(0, 0, 10), sent(1, 0, ack=911), acked(1.25, 100, 10, seq=911)])
    assert picked(rows, "server", "from_client") == [(SERVER, n == 1) for n in range(3)]
    assert where(rows, "server_delay") == where(rows, "response_time") == {2: 0.25}


@pytest.mark.parametrize(
    ("replies", "timed"),
    [((255, 255, 300), [0, 2]), ((510, 300), [0, 1]), ((300, 24), [0]), ((1400, 300), [0])],
)
def test_session_tickets_do_not_hide_the_first_answer(replies, timed):
    talk = [*handshake(0), sent(1, 0, 517), acked(1.1, 517, 99), sent(2, 517, 80), sent(2, 597)]
    for n, size in enumerate(replies):
        talk.append(acked(3 + n, 697, size, seq=1000 + sum(replies[:n])))
    assert where(analysed(talk)[7:], "response_time") == {n: 1 + n for n in timed}


def test_data_that_crosses_a_request_is_not_its_answer():
    talk = [sent(1, 0), acked(1.01, 0, 10), acked(1.5, 100, 10, seq=911)]
    assert where(analysed(handshake(0) + talk), "response_time") == {5: 0.5}


@pytest.mark.parametrize("isn", [50, 100])
def test_a_new_connection_on_the_same_ports(isn):
    first = [*handshake(0), sent(1, 0), tcp(2, FIN | ACK, 201, 901), tcp(2, RST, 901, back=True)]
    rows = analysed([*first, *handshake(3, isn=isn), sent(4, 0, isn=isn)])
    assert not where(rows, "retransmission")


def test_other_packets_pass_and_cut_headers_are_counted():
    time, frame = tcp(1, SYN)
    rows, tally = through(OPTIONS, decode([arp(0), (time, frame[:40], 54)])[0])
    assert picked(rows, "server", "retransmission", "ack_rtt") == [(None, False, None)] * 2
    assert tally.noted == {"not_analysed": 1}


def long_flight(count=3000):
    talk = [sent(1 + n / 1000, 100 * n) for n in range(count)]
    talk += [acked(3 + n / 1000, 100 * (n + 1)) for n in range(count)]
    return handshake(0) + sorted(talk)


def test_every_segment_of_a_large_window_is_timed_across_restarts():
    batch, rows, rig = decoded(long_flight()), [], Rig(OPTIONS)
    cuts = sorted(random.Random(0).sample(range(1, len(batch)), 10))
    for start, end in zip([0, *cuts], [*cuts, None], strict=True):
        state, rig = unpack(pack(rig.operator.save())), Rig(OPTIONS)
        rig.operator.restore(state)
        rows += rig.feed(batch.take(slice(start, end)))
    assert list(where(rows, "ack_rtt").values())[2:] == [2.0] * 3000


def test_segments_past_the_cap_are_counted_and_never_mistimed(monkeypatch):
    monkeypatch.setattr(tcp_analysis, "MAX_SEGMENTS", 100)
    rows, tally = through(OPTIONS, long_flight())
    timed = list(where(rows, "ack_rtt").values())[2:]
    assert set(timed) == {2.0}
    assert tally.noted["untimed_segments"] == 3000 - len(timed) > 0


def test_packets_from_a_log_need_no_window():
    columns = decoded(handshake(0)).columns
    batch = Batch({name: columns[name] for name in columns.keys() - {"tcp_window", "ip_id"}})
    assert picked(analysed(batch), "ack_rtt", "zero_window")[1] == (0.03, False)


@needs("tshark")
@pytest.mark.parametrize(
    "name",
    [
        "faults/public/zeek_http_retransmissions.pcap",
        "captures/nfstream_1kxun.pcap",
        "captures/nfstream_alexa-app.pcapng",
        "captures/nfstream_skype.pcap",
        "captures/nfstream_6in4tunnel.pcap",
        "captures/ipfixprobe_tls.pcap",
        "captures/ppp_tls2.pcap",
    ],
)
async def test_it_agrees_with_tshark(shared, name):
    rows = await rows_of_capture(path := shared / name, OPTIONS)
    marks = ("retransmission", "out_of_order", "zero_window", "ack_rtt")
    fields = (f"tcp.analysis.{mark}" for mark in marks)
    theirs = tshark(path, "tcp && !icmp && !icmpv6", "frame.number", *fields)
    samples = []
    for number, again, disordered, shut, rtt in theirs:
        row = rows[int(number) - 1]
        assert (row["retransmission"] or row["out_of_order"]) == bool(again or disordered), number
        assert row["zero_window"] == bool(shut), number
        samples += [(row["ack_rtt"], float(rtt))] if rtt else []
    both = [(ours, rtt) for ours, rtt in samples if ours is not None]
    assert all(ours == rtt for ours, rtt in both)
    assert len(both) >= 0.8 * len(samples) > 0
