import struct

import pytest

from streampipe.errors import OptionError
from tests.conversations import picked
from tests.flow_export import (
    datagram,
    flow_sample,
    flows,
    new_parser,
    options,
    read,
    sampled_ipv4,
    sflow,
    v5,
)

ONE = {8: "10.0.0.1", 2: 1}
WAYS = [
    ({34: 100}, 100),
    ({50: 0, 34: 100}, 100),
    ({34: 100, 305: 1}, 100),
    ({305: 100}, 100),
    ({305: 2, 306: 198}, 100),
    ({305: 0, 306: 0, 309: 1, 310: 100}, 100),
    ({305: 1, 306: 99, 309: 0, 310: 0}, 100),
    ({307: 1000, 308: 9000}, 10),
    ({307: 1000, 34: 0}, 1),
    ({396: 1, 397: 9}, 10),
    ({398: 5, 399: 15}, 4),
    ({311: struct.pack(">d", 0.001)}, 1000),
    ({311: struct.pack(">f", 0.001)}, 1000),
    ({311: struct.pack(">d", 0.4)}, 2.5),
    *(({311: struct.pack(">d", wrong)}, 1) for wrong in (0, -1, 2, 1e-300, float("nan"))),
]


def rates(parser, *sets, version=10, domain=1, **sender):
    rows = read(parser, datagram(version, *sets, domain=domain), **sender)
    return [row["sampling_rate"] for row in rows]


@pytest.mark.parametrize(("stated", "rate"), WAYS)
def test_each_way_to_state_a_rate_in_a_record_or_in_options(stated, rate):
    assert rates(new_parser(), flows(ONE | stated)) == [rate]
    assert rates(new_parser(), options({149: 1} | stated), flows(ONE)) == [rate]


def test_a_hash_range_is_a_rate():
    hashed = options({302: 7, 329: 0, 330: 1023, 331: 16, 332: 31})
    assert rates(new_parser(), hashed, flows(ONE | {302: 7})) == [64]


@pytest.mark.parametrize(("version", "scope"), [(9, 5), (10, 145)])
def test_a_rate_for_a_template_is_for_no_other(version, scope):
    stated = options({scope: 256, 34: 1000}, {scope: 259, 34: 10}, version=version)
    data = [flows(ONE, version=version, number=number) for number in (256, 259, 260)]
    assert rates(new_parser(), stated, *data, version=version) == [1000, 10, 1]


@pytest.mark.parametrize(
    ("version", "scope", "field"),
    [(9, 2, 10), (9, 3, 141), *((10, n, n) for n in (10, 14, 138, 141, 143, 252, 301, 302))],
)
def test_a_record_gets_the_rate_of_its_own_scope(version, scope, field):
    stated = options({scope: 1, 34: 1000}, {scope: 2, 34: 10}, version=version)
    data = flows(ONE | {field: 1}, ONE | {field: 2}, version=version)
    assert rates(new_parser(), stated, data, version=version) == [1000, 10]


def test_outside_every_scope_the_domains_rate_comes_before_the_latest():
    parser, data = new_parser(), flows(ONE | {10: 1}, ONE | {10: 2})
    assert rates(parser, options({10: 1, 34: 1000}), data) == [1000, 1000]
    assert rates(parser, options({149: 1, 34: 10}), options({10: 1, 34: 1000}), data) == [1000, 10]
    assert parser.tally.noted["assumed_rate"] == 1


def test_an_egress_flow_was_sampled_at_its_output():
    stated = options({10: 1, 34: 1000}, {10: 2, 34: 10})
    data = flows(*(ONE | {10: 1, 14: 2, 61: direction} for direction in (0, 1)))
    assert rates(new_parser(), stated, data) == [1000, 10]


@pytest.mark.parametrize(
    ("sent_in", "scope", "expected"),
    [
        (1, {149: 2}, [1, 10]),
        (0, {149: 2}, [1, 10]),
        (1, {144: 9}, [10, 10]),
        (0, {149: 0}, [10, 10]),
    ],
)
def test_options_for_other_domains(sent_in, scope, expected):
    parser = new_parser()
    rates(parser, options(scope | {34: 10}), domain=sent_in)
    assert [rates(parser, flows(ONE), domain=domain)[0] for domain in (1, 2)] == expected


def test_the_selectors_of_a_sequence_multiply():
    parser, data = new_parser(), flows(ONE | {301: 5})
    selectors = options({302: 0, 305: 1, 306: 9}, {302: 2, 305: 1, 306: 3})
    with_a_filter = options([(301, 5), (302, 0), (302, 1), (302, 2)], number=301)
    assert rates(parser, selectors, with_a_filter, data) == [40]
    assert rates(parser, options({301: 5, 302: 0}, number=301), data) == [10]


def test_a_rate_is_shared_only_by_a_port_that_sends_no_flows():
    parser = new_parser()
    rates(parser, options({149: 1, 34: 10}), port=1)
    assert rates(parser, flows(ONE), port=2) == [10]
    assert rates(parser, flows(ONE), port=1) == [10]
    rates(parser, options({149: 1, 34: 10}), port=1)
    assert rates(parser, flows(ONE), port=2) == [1]
    assert parser.tally.noted["assumed_rate"] == 1


def test_an_implausible_rate_gets_one_warning_with_its_cure(caplog):
    parser, swapped = new_parser(), flows(ONE | {34: (1000).to_bytes(4, "little")})
    assert rates(parser, swapped) + rates(parser, swapped) == [0xE8030000] * 2
    assert parser.tally.noted == {"implausible_rate": 2}
    (warning,) = caplog.messages
    assert 'override_rate: {"192.0.2.7": 1000}' in warning


def test_an_override_beats_whatever_the_exporter_says(caplog):
    parser = new_parser(override_rate={"192.0.2.7": 1, "192.0.2.0/24": 5, "2001:db8::/32": 6})
    senders = "192.0.2.7", "192.0.2.8", "2001:db8::1"
    swapped = flows(ONE | {34: 1 << 24})
    assert [rates(parser, swapped, sender=each)[0] for each in senders] == [1, 5, 6]
    assert rates(parser, flows(ONE | {34: 9}), sender="10.0.0.1") == [9]
    rows = read(new_parser(override_rate=2), v5(100), sflow(flow_sample(sampled_ipv4())))
    assert picked(rows, "packets", "bytes") == [(4, 600), (2, 3000)]
    assert not caplog.messages


@pytest.mark.parametrize("given", [0, True, "10", {"router": 5}, {"10.0.0.1": 0.5}, {7: 1}])
def test_a_wrong_override_is_refused(given):
    with pytest.raises(OptionError, match=r"give a rate|not an exporter's address"):
        new_parser(override_rate=given)
