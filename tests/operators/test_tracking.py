"""What every operator that keeps a table must do."""

import random
from functools import cache
from pathlib import Path

import pytest

from streampipe.batch.times import parse_time, time_text
from streampipe.component.state import pack, unpack
from streampipe.errors import InputError, OptionError
from tests.conversations import (
    FIN,
    RST,
    SYN,
    arp,
    at,
    decode,
    decoded,
    handshake,
    on_capture,
    picked,
    query,
    response,
    tcp,
    through,
)
from tests.encapsulations import LINKS, gtp, over_ip, vxlan
from tests.support import SECOND, Rig, pcap_bytes, run_config

STORED = Path(__file__).with_name("stored")
YEARS_AHEAD = 73 * 365 * 86400
TRACKERS = {
    "tcp_rtt": {"type": "tcp_rtt", "max_pending": 8},
    "dns": {"type": "dns", "max_pending": 4},
    "flows": {"type": "flows", "max_flows": 20, "active": "20s"},
    "interarrival": {"type": "interarrival", "by": "src_port", "max_keys": 20, "idle": "9s"},
}
every_tracker = pytest.mark.parametrize("options", TRACKERS.values(), ids=TRACKERS)
# The operator, a packet that it waits on, how long for, and what the row then says.
every_wait = pytest.mark.parametrize(
    ("kind", "opener", "timeout", "expired"),
    [
        ("tcp_rtt", lambda time, port: tcp(time, SYN, port=port), 10, ("status", "unanswered")),
        ("dns", query, 5, ("status", "timeout")),
        ("flows", query, 15, ("ended", "idle")),
    ],
    ids=["tcp_rtt", "dns", "flows"],
)


def mixed_traffic(seed=0, hostile=True):
    """Whole and broken conversations. `hostile` adds disorder, wrong dates and a long pause."""
    rng, packets = random.Random(seed), []
    for step in range(300):
        time, port = step / 2 + 9000 * (hostile and step > 150), rng.randrange(1000, 1040)
        ends = [tcp(time + 0.2, rng.choice([FIN, RST]), port=port, back=b) for b in (False, True)]
        packets += [*handshake(time, port, step << 20), *ends][: rng.randrange(6)]
        packets += [query(time + 0.3, port), response(time + 0.4, port)][: rng.randrange(3)]
        if hostile and step % 40 == 0:
            packets += [tcp(YEARS_AHEAD, SYN, port=port), query(time - 3, port)]
    return packets


@cache
def hostile_batch():
    return decoded(mixed_traffic())


@every_tracker
@pytest.mark.parametrize("size", [1, 7, 200])
def test_neither_splits_nor_restarts_change_the_rows(options, size):
    batch = hostile_batch()
    expected, tally = through(options, batch)
    rig, rows = Rig(options), []
    for start in range(0, len(batch), size):
        rows += rig.feed(batch.take(slice(start, start + size)))
        if start % 5 == 0:
            saved, rig = pack(rig.operator.save()), Rig(options)
            rig.operator.restore(unpack(saved))
            assert pack(rig.operator.save()) == saved
    assert rows + rig.flush() == expected
    assert tally.noted["evicted"] > 0


@every_tracker
def test_stored_state_of_the_first_version_still_loads(options):
    whole, resumed = Rig(options), Rig(options)
    whole.feed(hostile_batch().take(slice(300)))
    resumed.operator.restore(unpack((STORED / f"{options['type']}.v1").read_bytes()))
    rest = hostile_batch().take(slice(300, None))
    rows = [rig.feed(rest) + rig.flush() for rig in (resumed, whole)]
    if options["type"] == "flows":  # that version took these three reuses of a port for one flow
        for each in rows:
            early = (row for row in each if parse_time(row["start"]) < at(48))
            for row in [row for row in early if row["src_port"] in (1012, 1013, 1030)]:
                each.remove(row)
    assert rows[0] == rows[1]


@every_tracker
def test_damaged_state_is_refused_or_harmless(options):
    rig, rng = Rig(options), random.Random(0)
    rig.feed(hostile_batch().take(slice(300)))
    state = rig.operator.save()
    entries = state["entries"]
    one = entries[: len(entries) // rig.operator.gauges()["entries"]]
    for bad in (entries[:-1], one * 2, one * 99, "text", 10**9, None):
        with pytest.raises(InputError, match="stored table is damaged"):
            Rig(options).operator.restore(state | {"entries": bad})
    for _ in range(30):
        garbled = bytes(rng.randrange(256) if rng.random() < 0.05 else byte for byte in entries)
        rig = Rig(options)
        try:
            rig.operator.restore(state | {"entries": garbled})
        except InputError:
            continue
        rig.feed(hostile_batch().take(slice(300, 330)))
        rig.flush()
        assert rig.operator.gauges()["entries"] == 0


@every_wait
@pytest.mark.parametrize("place", [0, 1, 2])
def test_one_wrong_date_expires_nothing_else(kind, opener, timeout, expired, place):
    packets = [opener(0, 1), opener(1, 2), opener(2, 3)]
    packets.insert(place, opener(YEARS_AHEAD, 9))
    rig = Rig({"type": kind})
    assert rig.feed(decoded(packets)) == []
    times = [row["ts"] for row in rig.feed(decoded([arp(99)]))]
    assert {time_text(at(start + timeout)) for start in range(3)} <= set(times)


def test_conversations_across_a_long_pause_are_whole():
    packets = [each for i in range(60) for each in handshake(i + 9000 * (i > 5), port=i)]
    rows, _ = through({"type": "tcp_rtt"}, packets)
    assert picked(rows, "status", "rtt") == [("ok", 0.04)] * 60


@every_wait
def test_one_packet_and_then_silence_expires_on_time(kind, opener, timeout, expired):
    rig = Rig({"type": kind}, live=True, now=100)
    assert rig.feed(decoded([opener(0, 1)])) == []
    for tenths in range(10 * timeout):
        assert rig.tick(100 + tenths / 10) == []
    rows = rig.tick(100 + timeout)
    assert picked(rows, "ts", expired[0]) == [(time_text(at(timeout)), expired[1])]


@every_wait
def test_a_slower_source_holds_expiry_back(kind, opener, timeout, expired):
    rig = Rig({"type": kind}, hold=at(1))
    assert rig.feed(decoded([opener(0, 1), arp(99)])) == []
    rig.context.hold = at(99)
    assert picked(rig.feed(decoded([arp(2)])), "ts") == [(time_text(at(timeout)),)]


@every_wait
@pytest.mark.parametrize("cap", [100, 30_000])
def test_a_flood_is_reported_in_full_and_in_order(kind, opener, timeout, expired, cap):
    rig = Rig({"type": kind, "max_flows" if kind == "flows" else "max_pending": cap})
    flood = decoded([opener(port / 10_000, port) for port in range(20_000)])
    batches = [*rig.operator.process(flood)]
    assert rig.operator.gauges()["entries"] == min(cap, 20_000)
    batches += rig.operator.process(decoded([arp(99)]))
    starts = [start for batch in batches for start in batch["start"].values.tolist()]
    assert starts == flood["ts"].values.tolist()
    assert rig.tally.noted["evicted"] == max(20_000 - cap, 0)


@pytest.mark.parametrize("kind", ["tcp_rtt", "dns", "flows"])
async def test_a_plain_window_drops_none_of_the_rows(kind, tmp_path):
    path = tmp_path / "mixed.pcap"
    path.write_bytes(pcap_bytes([*mixed_traffic(hostile=False), query(140), response(141)]))
    config = on_capture(path, type=kind)
    rows, _ = await run_config(config, "it")
    times = [parse_time(row["ts"]) for row in rows]
    assert times == sorted(times)
    assert times[-1] - times[0] > 100 * SECOND
    metrics = {"rows": {"type": "count"}}
    window = {"type": "aggregate", "input": "it", "window": "1s", "metrics": metrics}
    config["operators"]["counts"] = window
    counts, _ = await run_config(config, "counts")
    assert sum(row["rows"] for row in counts) == len(rows)


def conversations(start, count):
    """A whole handshake and query every tenth of a second, and beside each, one with no answer."""
    packets = []
    for step in range(count):
        time, port = start + step / 10, 2000 + 2 * step
        packets += [*handshake(time, port), query(time + 0.05, port), response(time + 0.06, port)]
        packets += [tcp(time + 0.07, SYN, port=port + 1), query(time + 0.08, port + 1)]
    return packets


def in_any_order(rows):
    return sorted(map(repr, rows))


every_conversation = pytest.mark.parametrize("kind", ["tcp_rtt", "dns", "flows"])


@every_conversation
@pytest.mark.parametrize("ahead", [3, 3480])
@pytest.mark.parametrize("place", [0, 1, 149, 150, 704])
def test_a_packet_dated_ahead_changes_no_other_row(kind, ahead, place):
    packets = conversations(0, 120)
    expected, _ = through({"type": kind}, packets)
    packets.insert(place, arp(place / 70 + ahead))
    batch, rig, rows = decoded(packets), Rig({"type": kind}, finished=True), []
    for start in range(0, len(batch), 150):
        rows += rig.feed(batch.take(slice(start, start + 150)))
        saved, rig = pack(rig.operator.save()), Rig({"type": kind}, finished=True)
        rig.operator.restore(unpack(saved))
    assert rows + rig.flush() == expected


@every_wait
def test_on_a_live_stream_the_wall_clock_exposes_such_a_packet(kind, opener, timeout, expired):
    rig = Rig({"type": kind}, live=True, wall_clock=at(1))
    assert rig.feed(decoded([opener(0, 1), opener(1, 2), arp(600)])) == []


@every_conversation
@pytest.mark.parametrize("step", [60, 600, 7200])
def test_rows_keep_their_own_times_when_the_clock_steps_back(kind, step):
    def followed_by_silence(start):
        return [*conversations(start, 50), *(arp(start + 5 + n / 10) for n in range(200))]

    before, after = followed_by_silence(step), followed_by_silence(0)
    expected = [row for part in (before, after) for row in through({"type": kind}, part)[0]]
    rig = Rig({"type": kind})
    assert in_any_order(rig.feed(decoded(before + after))) == in_any_order(expected)


@every_wait
def test_a_packet_far_behind_times_out_by_its_own_time(kind, opener, timeout, expired):
    rows, _ = through({"type": kind}, [arp(600), arp(601), opener(0, 1), arp(602), arp(699)])
    assert picked(rows, "ts", expired[0]) == [(time_text(at(timeout)), expired[1])]


def two_tenants(wrap):
    """The same ends in networks 1 and 2. `wrap` takes a packet, its network and its direction."""
    return sorted(
        (time, wrap(frame[14:], network, frame[26] == 10))
        for network in (1, 2)
        for time, frame in [
            *handshake(network / 1000, isn=network << 20),
            query(1 + network / 1000, name=b"a" * network),
            response(1.5, name=b"a" * network),
        ]
    )


def in_vlan(packet, network, _):
    return LINKS["VLAN"][1](packet).replace(b"\x81\0\0\7", bytes([0x81, 0, 0, network]))


def in_nvgre(packet, network, outward):
    return over_ip(47, f"2000 6558 {network << 12:06x}{outward:02x}", LINKS["Ethernet"][1])(packet)


@every_conversation
@pytest.mark.parametrize(
    ("wrap", "column", "numbers"),
    [
        (lambda packet, network, _: vxlan(packet, network - 1), "vni", {0, 1}),
        (in_nvgre, "vni", {1 << 12, 2 << 12}),
        (in_vlan, "vlan", {1, 2}),
    ],
    ids=["vxlan", "nvgre", "vlan"],
)
async def test_tenants_that_share_addresses_are_kept_apart(kind, wrap, column, numbers, tmp_path):
    (path := tmp_path / "tenants.pcap").write_bytes(pcap_bytes(two_tenants(wrap)))
    config = on_capture(path, type=kind, **({} if column == "vni" else {"tenant": column}))
    config["sources"]["wire"]["tunnels"] = True
    rows, _ = await run_config(config, "it")
    assert len(rows) == (4 if kind == "flows" else 2)
    assert {row[column] for row in rows} == numbers
    assert {row.get("status", "ok") for row in rows} == {"ok"}


@pytest.mark.parametrize(("wrap", "options"), [(gtp, {}), (vxlan, {"tenant": None})])
def test_a_number_that_differs_by_direction_need_not_split_a_conversation(wrap, options):
    packets = [(time, wrap(frame[14:], frame[26])) for time, frame in handshake(0)]
    rows, _ = through({"type": "tcp_rtt"} | options, decode(packets, tunnels=True)[0])
    assert picked(rows, "status", "server_rtt") == [("ok", 0.03)]


def test_a_table_stored_without_tenants_goes_on_inside_tunnels():
    state = unpack((STORED / "tcp_rtt.v1").read_bytes())
    plain, tunnelled = Rig(TRACKERS["tcp_rtt"]), Rig(TRACKERS["tcp_rtt"])
    for rig in (plain, tunnelled):
        rig.operator.restore(state)
    waiting = [row for row in plain.flush() if row["status"] == "pending"]
    start = (parse_time(waiting[-1]["start"]) - at(0)) / SECOND
    port, isn = waiting[-1]["client_port"], int(2 * start) << 20
    ending = [(time, vxlan(frame[14:])) for time, frame in handshake(start, port, isn)[1:]]
    rows = tunnelled.feed(decode(ending, tunnels=True)[0])
    assert picked(rows, "client_port", "status") == [(port, "ok")]


def test_a_timeout_of_nothing_is_refused():
    with pytest.raises(OptionError, match="idle: must be above 0"):
        Rig({"type": "flows", "idle": 0})
