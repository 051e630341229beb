import random
from collections import Counter

import pytest

from streampipe.component.state import pack, unpack
from tests.conversations import picked
from tests.flow_export import a_set, datagram, flows, new_parser, read

ENDS = {8: "10.0.0.1", 12: "10.0.0.2"}
CREATED, DELETED, UPDATED = 1, 2, 5


def sizes(*records, parser=None, **sent):
    rows = read(parser or new_parser(), datagram(10, flows(*(ENDS | r for r in records)), **sent))
    return [row["bytes"] for row in rows]


@pytest.mark.parametrize("element", [85, 171, 353])
def test_a_total_adds_only_its_growth(element):
    assert sizes(*({element: n} for n in (100, 250, 250, 300))) == [100, 150, 0, 50]


def test_a_delta_is_preferred_to_a_total():
    assert sizes({85: 900, 1: 10}, {85: 920, 1: 20}) == [10, 20]


@pytest.mark.parametrize("element", [7, 10, 32, 58, 61, 148, 234])
def test_flows_that_differ_in_a_key_have_their_own_totals(element):
    records = [{element: key, 85: total} for key, total in ((1, 10), (2, 30), (1, 40), (2, 35))]
    assert sizes(*records) == [10, 30, 30, 5]


@pytest.mark.parametrize(
    ("first", "second", "added"),
    [
        ({85: 50}, {85: 20}, 20),
        ({85: 50, 86: 9}, {85: 70, 86: 1}, 70),
        ({85: 50, 136: 3}, {85: 70, 136: 3}, 70),
        ({85: 50, 136: 2}, {85: 70, 136: 3}, 20),
        ({85: 50, 22: 1000, 21: 5000}, {85: 70, 22: 5000, 21: 9000}, 70),
        ({85: 50, 22: 1000, 21: 5000}, {85: 70, 22: 1001, 21: 9000}, 20),
        ({85: 50, 158: 1000}, {85: 70, 158: 9000}, 20),
        ({85: 2**32 - 10}, {85: 5}, 15),
        ({85: (2**32 - 10).to_bytes(8)}, {85: (5).to_bytes(8)}, 5),
    ],
    ids=["reset", "fewer", "ended", "active", "restarted", "jitter", "relative", "wrapped", "wide"],
)
def test_whether_a_flow_goes_on(first, second, added):
    assert sizes(first, second)[1] == added


def test_an_overtaken_record_adds_nothing():
    parser, arrivals = new_parser(), ((0, 10), (2, 30), (1, 20), (3, 45))
    assert [sizes({85: n}, parser=parser, seconds=s)[0] for s, n in arrivals] == [10, 20, 0, 15]
    assert parser.tally.noted == {"stale_totals": 1}


def test_a_total_that_waited_for_its_template_comes_first():
    parser = new_parser()
    read(parser, datagram(10, a_set(256, (10).to_bytes(4))))
    assert picked(read(parser, datagram(10, flows({85: 25}))), "bytes") == [(15,), (10,)]


@pytest.mark.parametrize("event", [233, 40005])
@pytest.mark.parametrize(
    ("story", "expected"),
    [
        ([(CREATED, 0, 0), (UPDATED, 700, 90), (UPDATED, 5, 0), (DELETED, 705, 90)], (705, 90)),
        ([(UPDATED, 5, 1), (DELETED, 705, 90)], (705, 90)),
        ([(DELETED, 705, 90), (DELETED, 705, 90)], (1410, 180)),
        ([(UPDATED, 700, 90), (DELETED, 5, 1)], (705, 91)),
    ],
    ids=["whole", "updates lost", "id used again", "teardown is a delta"],
)
def test_a_firewalls_bytes_are_counted_once(event, story, expected):
    records = (ENDS | {148: 1, event: kind, 231: out, 232: back} for kind, out, back in story)
    sent = Counter()
    for row in read(new_parser(), datagram(9, flows(*records, version=9))):
        sent[row["src"]] += row["bytes"]
    assert (sent["10.0.0.1"], sent["10.0.0.2"]) == expected


def test_rows_sum_to_the_last_totals_across_exporters_and_checkpoints():
    chance, parser, truth, summed = random.Random(3), new_parser(), Counter(), Counter()
    for _ in range(200):
        port, client = chance.randint(1, 2), chance.randint(1, 5)
        truth[port, client, "10.0.0.1"] += chance.randint(1, 999)
        truth[port, client, "10.0.0.2"] += chance.randint(1, 999)
        totals = {85: truth[port, client, "10.0.0.1"], -85: truth[port, client, "10.0.0.2"]}
        for row in read(parser, datagram(10, flows(ENDS | {7: client} | totals)), port=port):
            summed[port, client, row["src"]] += row["bytes"]
        state, parser = pack(parser.save()), new_parser()
        parser.restore(unpack(state))
    assert summed == truth


def test_the_stalest_flow_is_forgotten_at_the_cap(caplog):
    parser = new_parser(max_flows=2)
    records = ({7: port, 85: 10 * step} for step, port in enumerate((1, 2, 1, 3, 1, 2), 1))
    assert sizes(*records, parser=parser) == [10, 20, 20, 40, 20, 60]
    assert parser.tally.noted == {"evicted_flows": 2}
    assert "max_flows" in caplog.text
