import pytest

from streampipe import Batch, Pipeline
from streampipe.batch.times import parse_time, time_text
from streampipe.errors import ConfigError
from tests.conversations import (
    ACK,
    CLIENT,
    RST,
    SERVER,
    SYN,
    arp,
    at,
    epoch_nanoseconds,
    handshake,
    needs,
    on_capture,
    picked,
    tcp,
    through,
    tshark,
    twice,
)
from tests.support import run_config

RTT = {"type": "tcp_rtt"}
A_SYN, ITS_SYN_ACK, ITS_ACK = handshake(0)


def syn_ack(seconds, ack=101):
    return tcp(seconds, SYN | ACK, 900, ack, back=True)


def refusal(seconds):
    return tcp(seconds, RST | ACK, 0, 101, back=True)


def final_ack(seconds):
    return tcp(seconds, ACK, 101, 901)


def test_a_handshake_gives_its_time_and_both_halves():
    rows, tally = through(RTT, [*handshake(0), final_ack(0.05), arp(1)])
    assert rows == [
        {
            "ts": time_text(at(0.04)),
            "start": time_text(at(0)),
            "client": CLIENT,
            "server": SERVER,
            "client_port": 40000,
            "server_port": 443,
            "status": "ok",
            "rtt": 0.04,
            "server_rtt": 0.03,
            "client_rtt": 0.01,
            "duration": 0.04,
            "retransmits": 0,
        }
    ]
    assert (tally.absorbed, tally.dropped) == (3, {"filtered": 2})


OK = ("ok", 0.04, 0.03, 0.01, 0)
CASES = {
    "the SYN twice": (
        [A_SYN, tcp(1, SYN, 100), syn_ack(1.03), final_ack(1.04)],
        [("ok", None, None, 0.01, 1)],
    ),
    "the SYN-ACK twice": (
        [A_SYN, ITS_SYN_ACK, syn_ack(1.03), final_ack(1.04)],
        [("ok", None, 0.03, None, 1)],
    ),
    "each packet captured twice": (
        [tcp(-0.0005, SYN, 100), A_SYN, ITS_SYN_ACK, syn_ack(0.0305), ITS_ACK, final_ack(0.0405)],
        [OK],
    ),
    "a stray SYN afterwards": ([*handshake(0), tcp(0.5, SYN, 100), final_ack(0.6)], [OK]),
    "the ports used again": ([*handshake(0), *handshake(1, isn=5_000_000)], [OK, OK]),
    "numbers that wrap": (handshake(0, isn=2**32 - 1), [OK]),
    "data in the SYN": ([A_SYN, syn_ack(0.03, 601), tcp(0.04, ACK, 601, 901)], [OK]),
    "one direction only": ([A_SYN, ITS_ACK], [("ok", 0.04, None, None, 0)]),
    "refused": (
        [A_SYN, tcp(0.02, RST | ACK, 0, 101, back=True)],
        [("refused", None, 0.02, None, 0)],
    ),
    "a SYN scan": (
        [A_SYN, ITS_SYN_ACK, tcp(0.04, RST, 101)],
        [("aborted", None, 0.03, None, 0)],
    ),
    "no answer": ([A_SYN, tcp(1, SYN, 100), arp(12)], [("unanswered", None, None, None, 1)]),
    "an answer to another SYN": (
        [A_SYN, syn_ack(0.03, ack=99), arp(12)],
        [("unanswered", None, None, None, 0)],
    ),
    "no final ACK": ([A_SYN, ITS_SYN_ACK, arp(12)], [("half_open", None, 0.03, None, 0)]),
    "the input ends": ([A_SYN], [("pending", None, None, None, 0)]),
    "a retransmission captured twice": (
        twice([A_SYN, tcp(1, SYN, 100), syn_ack(1.03), syn_ack(2.03), final_ack(2.04)]),
        [("ok", None, None, None, 2)],
    ),
    "a refusal and then the copies": (
        [A_SYN, refusal(0.00001), tcp(0.00002, SYN, 100), refusal(0.00003)],
        [("refused", None, 0.00001, None, 0)],
    ),
    "refused at each try": (
        [A_SYN, refusal(0.25), tcp(0.5, SYN, 100), refusal(0.75)],
        [("refused", None, 0.25, None, 0)] * 2,
    ),
    "the SYN-ACK captured first": ([ITS_SYN_ACK, A_SYN, ITS_ACK], [OK]),
    "the SYN captured last": ([ITS_SYN_ACK, ITS_ACK, A_SYN], [OK]),
    "the SYN dated last": (
        [ITS_SYN_ACK, ITS_ACK, tcp(0.05, SYN, 100)],
        [("ok", None, None, 0.01, 0)],
    ),
    "the reset captured first": ([refusal(0.02), A_SYN], [("refused", None, 0.02, None, 0)]),
    "the reset of a try that was missed": ([refusal(-0.5), *handshake(0)], [OK]),
    "both ends open at once": (
        [A_SYN, tcp(0.01, SYN, 900, back=True), tcp(0.02, SYN | ACK, 100, 901), *handshake(0)[1:]],
        [OK],
    ),
    "no SYN": ([ITS_SYN_ACK, ITS_ACK], []),
}


@pytest.mark.parametrize(("packets", "expected"), CASES.values(), ids=CASES)
def test_outcomes(packets, expected):
    rows, _ = through(RTT, packets)
    assert picked(rows, "status", "rtt", "server_rtt", "client_rtt", "retransmits") == expected


BACKOFFS = {
    "doubling": [0, 1, 3, 7, 15, 31],
    "doubling to the end": [0, 1, 3, 7, 15, 31, 63, 127],
    "from three seconds": [0, 3, 9, 21, 45],
    "linear at first": [0, 1, 2, 3, 4, 5, 7, 11, 19, 35, 67],
}


@pytest.mark.parametrize("tries", BACKOFFS.values(), ids=BACKOFFS)
def test_a_sender_that_backs_off_makes_one_handshake(tries):
    last, ticks = tries[-1], [arp(second + 0.5) for second in range(300)]
    syns = [tcp(second, SYN, 100) for second in tries]
    answers = [A_SYN, *(syn_ack(second + 0.02) for second in tries)]
    for packets, status, duration in [
        ([*syns, syn_ack(last + 0.02), final_ack(last + 0.03)], "ok", last + 0.03),
        ([*answers, final_ack(last + 0.03)], "ok", last + 0.03),
        (syns, "unanswered", None),
    ]:
        rows, _ = through(RTT, sorted(packets + ticks))
        assert picked(rows, "status", "duration", "retransmits") == [
            (status, duration, len(tries) - 1)
        ]


def test_backscatter_evicts_no_handshake():
    strays = [tcp(0.01, SYN | ACK, port=port, back=True) for port in range(50)]
    rows, _ = through(RTT | {"max_pending": 1}, [A_SYN, *strays, ITS_SYN_ACK, ITS_ACK])
    assert picked(rows, "status") == [("ok",)]


def test_records_from_a_log_need_no_sequence_numbers():
    records = {
        "ts": [100.0, 100.03, 100.04, None],
        "src": ["2001:db8::1", "2001:db8::2", "2001:db8::1", "2001:db8::1"],
        "dst": ["2001:db8::2", "2001:db8::1", "2001:db8::2", "2001:db8::2"],
        "proto": [6] * 4,
        "src_port": [5, 80, 5, 5],
        "dst_port": [80, 5, 80, 80],
        "tcp_flags": [SYN, SYN | ACK, ACK, SYN],
    }
    rows, tally = through(RTT, Batch(records))
    assert picked(rows, "server", "server_port", "rtt") == [("2001:db8::2", 80, 0.04)]
    assert tally.dropped == {"no_time": 1}


def test_an_input_without_packet_columns_is_refused():
    config = on_capture("any.pcap", type="flows")
    config["operators"]["rtt"] = {"type": "tcp_rtt", "input": "again"}
    config["operators"]["again"] = {"type": "tcp_rtt", "input": "wire"}
    with pytest.raises(ConfigError, match='"src" is not a column of "again"'):
        Pipeline.from_dict(config)


@needs("tshark")
@pytest.mark.parametrize(
    "name",
    [
        "nfstream_1kxun.pcap",
        "nfstream_alexa-app.pcapng",
        "nfstream_skype.pcap",
        "pktvisor_dns_udp_tcp_random.pcap",
        "ppp_example.pcap",
    ],
)
async def test_times_agree_with_tshark(shared, name):
    path = shared / "captures" / name
    firsts = {}
    fields = "tcp.stream", "frame.time_epoch", "tcp.analysis.initial_rtt"
    for stream, time, rtt in tshark(path, "tcp.analysis.initial_rtt", *fields):
        firsts.setdefault(stream, (epoch_nanoseconds(time), float(rtt)))
    theirs = dict(firsts.values())  # by the time of the packet that ends the handshake
    rows, _ = await run_config(on_capture(path, type="tcp_rtt"), "it")
    ours = {
        parse_time(row["start"]) + round(row["duration"] * 1e9): row
        for row in rows
        if row["status"] in ("ok", "refused")
    }
    assert len(ours) > 20
    assert ours.keys() == theirs.keys()
    assert sum(not row["retransmits"] for row in ours.values()) > 0.8 * len(ours)
    for time, row in ours.items():
        rtt = row["rtt" if row["status"] == "ok" else "server_rtt"]  # tshark times refusals too
        assert rtt == (None if row["retransmits"] else pytest.approx(theirs[time], abs=1e-9))
