"""DNS over TCP and in IP fragments."""

import random
from itertools import pairwise

import pytest

from streampipe import Batch
from streampipe.batch.times import parse_time
from streampipe.component.state import pack, unpack
from streampipe.operators.tracking import dns
from tests.conversations import (
    ACK,
    CLIENT,
    FIN,
    SERVER,
    SYN,
    arp,
    at,
    decoded,
    dns_message,
    epoch_nanoseconds,
    fragments,
    framed,
    needs,
    on_capture,
    picked,
    query,
    response,
    tcp,
    through,
    tshark,
    twice,
    udp,
    with_records,
)
from tests.support import Rig, pcap_bytes, run_config

DNS = {"type": "dns"}
SIZE = len(framed(dns_message()))


def asking(*numbers):
    return b"".join(framed(dns_message(number=number)) for number in numbers)


def answering(*numbers, rcode=0):
    return b"".join(framed(dns_message(number=n, flags=0x8000 | rcode)) for n in numbers)


def sent(seconds, offset, data, back=False, acked=0, port=40000, flags=ACK):
    """The streams start just before the sequence numbers wrap."""
    seq, ack = ((number - 20) % 2**32 for number in (offset, acked))
    return tcp(seconds, flags, seq, ack, port, back, data, server_port=53)


def opening(seconds=0):
    return [sent(seconds, -1, b"", flags=SYN), sent(seconds, -1, b"", True, flags=SYN | ACK)]


ONE = asking(1)
ANSWER = sent(3, 0, answering(1), True)
CASES = {
    "several in a segment": (
        [sent(1, 0, asking(1, 2)), sent(3, 0, answering(2, 1), True)],
        [(2, 2), (1, 2)],
    ),
    "the length alone": ([sent(1, 0, ONE[:2]), sent(2, 2, ONE[2:]), ANSWER], [(1, 1)]),
    "a byte at a time": ([*(sent(1, i, ONE[i : i + 1]) for i in range(SIZE)), ANSWER], [(1, 2)]),
    "sent again": ([sent(1, 0, ONE), sent(2, 0, ONE), ANSWER, ANSWER], [(1, 2)]),
    "sent again with more": (
        [sent(1, 0, ONE), sent(2, 0, asking(1, 2)), sent(3, 0, answering(1, 2), True)],
        [(1, 2), (2, 1)],
    ),
    "halves out of order": ([sent(1, 20, ONE[20:]), sent(2, 0, ONE[:20]), ANSWER], [(1, 1)]),
    "messages out of order": (
        [sent(1, SIZE, asking(2)), sent(2, 0, ONE), sent(3, 0, answering(1, 2), True)],
        [(1, 1), (2, 2)],
    ),
    "a segment that the capture lost": (
        [
            sent(0, 0, asking(9)[:20]),
            sent(1, SIZE, ONE[:2]),
            sent(2, SIZE + 2, ONE[2:]),
            sent(3, 0, answering(1), True, acked=2 * SIZE),
        ],
        [(1, 1)],
    ),
    "the ports used again": (
        [
            *(sent(1, 0, ONE), ANSWER, sent(3, SIZE, b"", flags=FIN | ACK)),
            *(*opening(4), sent(4, 0, ONE), sent(5, 0, answering(1), True)),
        ],
        [(1, 2), (1, 1)],
    ),
}


@pytest.mark.parametrize("start", [opening(), []], ids=["from the SYN", "joined later"])
@pytest.mark.parametrize(("packets", "expected"), CASES.values(), ids=CASES)
def test_messages_in_a_stream(start, packets, expected):
    rows, tally = through(DNS, start + packets)
    assert picked(rows, "id", "latency") == expected
    assert {row["retransmits"] for row in rows} == {0}
    assert set(+tally.dropped) <= {"filtered"}


async def test_a_truncated_answer_is_followed_by_a_query_over_tcp(tmp_path):
    packets = [query(0, number=1), udp(0.02, dns_message(number=1, flags=0x8200), back=True)]
    packets += [*opening(0.03), sent(0.25, 0, ONE), sent(0.75, 0, answering(1, rcode=2), True)]
    (path := tmp_path / "a.pcap").write_bytes(pcap_bytes(packets))
    config = on_capture(path, type="dns")
    config["operators"]["shown"] = {"type": "derive", "input": "it", "fields": {"over": "proto"}}
    rows, _ = await run_config(config, "shown")
    assert picked(rows, "over", "rcode", "truncated", "latency") == [
        (17, "NOERROR", True, 0.02),
        (6, "SERVFAIL", False, 0.5),
    ]


def test_a_snap_length_leaves_the_first_message_of_each_segment():
    long = framed(with_records(dns_message(number=1, flags=0x8000), 0, answers=20))
    time, frame = sent(3, 0, long, True)
    packets = [sent(1, 0, asking(1, 2)), (time, frame[:100], len(frame))]
    rows, _ = through(DNS, [*packets, sent(4, len(long), answering(2), True)])
    assert picked(rows, "id", "latency") == [(1, 2), (2, 3)]


def test_other_bytes_on_the_port_are_counted():
    noise = random.Random(0).randbytes(500)
    rows, tally = through(DNS, [*opening(), sent(1, 0, noise), sent(2, 500, ONE), ANSWER])
    assert (picked(rows, "latency"), tally.dropped["malformed"]) == ([(1,)], 1)


def scrambled(rng, data, seconds, back):
    """Segments of any size, some of them overlapping or repeated, and not quite in order."""
    cuts = sorted({0, len(data), *rng.sample(range(len(data)), rng.randrange(40))})
    spans = [(max(0, a - rng.choice([0, 0, 9])), b) for a, b in pairwise(cuts)]
    spans += rng.choices(spans, k=5)
    spans.sort(key=lambda span: span[0] + rng.uniform(0, 300))
    return [sent(seconds, a, data[a:b], back) for a, b in spans]


@pytest.mark.parametrize("seed", range(20))
def test_no_cutting_order_or_restart_loses_or_repeats_a_message(seed):
    rng, numbers = random.Random(seed), range(1, 21)
    answers = (with_records(dns_message(number=n, flags=0x8000), 1, n) for n in numbers)
    packets = opening() + scrambled(rng, asking(*numbers), 1, False)
    batch = decoded(packets + scrambled(rng, b"".join(map(framed, answers)), 2, True))
    rig, rows = Rig(DNS), []
    for start in range(0, len(batch), 7):
        rows += rig.feed(batch.take(slice(start, start + 7)))
        saved, rig = pack(rig.operator.save()), Rig(DNS)
        rig.operator.restore(unpack(saved))
    assert sorted(picked(rows + rig.flush(), "id", "answers", "rcode", "retransmits")) == [
        (n, n, "BADVERS", 0) for n in numbers
    ]
    assert rig.operator.gauges()["stream_bytes"] == 0


def test_memory_is_bounded_for_a_connection_and_in_all(monkeypatch):
    monkeypatch.setattr(dns, "MAX_REASSEMBLY_BYTES", 500_000)
    rig, noise, most = Rig(DNS), b"\xff" * 1400, []
    for port in range(12):
        behind_gaps = [sent(1, 1500 * n, noise, port=port) for n in range(1, 400)]
        rig.feed(decoded(behind_gaps))
        most.append(rig.operator.gauges()["stream_bytes"])
    assert 100_000 < most[0] < 140_000
    assert max(most) <= 500_000
    assert rig.tally.noted["evicted_streams"] > 0 < rig.tally.noted["stream_gaps"]
    assert picked(rig.feed(decoded([sent(1, 0, ONE), ANSWER])), "latency") == [(2,)]


def test_records_from_python_need_only_a_payload():
    ends = {"src": [CLIENT, SERVER], "dst": [SERVER, CLIENT], "proto": [17, 17]}
    ends |= {"src_port": [9, 53], "dst_port": [53, 9], "ts": [1.0, 1.5]}
    rows, _ = through(DNS, Batch(ends | {"payload": [dns_message(), dns_message(flags=0x8000)]}))
    assert picked(rows, "qname", "latency") == [("www.Example.com", 0.5)]


LARGE = udp(1, with_records(dns_message(flags=0x8007), 1, answers=200), back=True)


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("arrange", [list, twice, lambda parts: parts[::-1]])
def test_an_answer_in_fragments_is_timed_and_read_to_its_end(version, arrange):
    rows, tally = through(DNS, [query(0), *arrange(fragments(LARGE, 1200, version=version))])
    assert picked(rows, "rcode", "answers", "latency") == [("BADCOOKIE", 200, 1.000002)]
    assert not +tally.noted


def test_a_first_fragment_alone_is_an_answer_too():
    rows, tally = through(DNS, [query(0), fragments(LARGE, 1200)[0], arp(9)])
    assert picked(rows, "status", "latency") == [("ok", 1)]
    assert (parse_time(rows[0]["ts"]), tally.noted) == (at(2), {"missing_fragments": 1})


def test_a_query_in_fragments_is_one_query():
    time, frame = udp(0, dns_message() + bytes(100))
    parts = [(time + (late - time) * 9000, part) for late, part in fragments((time, frame), 64)]
    assert picked(through(DNS, [*parts, response(1)])[0], "latency", "retransmits") == [(1, 0)]


@needs("tshark")
async def test_fragments_and_streams_agree_with_tshark(shared, tmp_path):
    packets = [query(0), *fragments(LARGE, 1200), *opening(1.5)]
    packets += [sent(2, 0, ONE[:9]), sent(2.5, 9, ONE[9:]), ANSWER]
    (made := tmp_path / "made.pcap").write_bytes(pcap_bytes(packets))
    real = shared / "faults/public/pktvisor_dns_ipv4_tcp.pcap"
    for path, port, count in ((made, 53, 2), (real, 53000, 210)):
        theirs = tshark(path, "dns.time", "dns.time", options=["-d", f"tcp.port=={port},dns"])
        rows, _ = await run_config(on_capture(path, type="dns", ports=port), "it")
        assert len(rows) == count
        assert [round(row["latency"] * 1e9) for row in rows] == [
            epoch_nanoseconds(latency) for (latency,) in theirs
        ]
