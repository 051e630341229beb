from ipaddress import ip_address, ip_network

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streampipe import Batch, Column, ConfigError, Kind, operators, sources
from streampipe.expressions import Expression
from streampipe.packets.decoder import PACKETS
from tests.support import SECOND, T0

T, F = True, False
BATCH = Batch(
    {
        "ts": Column(Kind.TIME, T0 + np.arange(3) * SECOND),
        "proto": np.array([6, 17, 1], np.uint8),
        "port": Column(Kind.INTEGER, np.array([443, 53, 0], np.uint16), np.array([F, F, T])),
        "flags": [0x12, 0x02, None],
        "src": [ip_address("10.1.2.3"), ip_address("2001:db8::1"), None],
        "id.orig_h": ["10.9.9.9", "not an address", None],
        "service": ["tcp", "Example.COM", None],
        "odd name": [1.5, np.nan, -2.5],
        "size": Column(
            Kind.QUANTILES,
            np.fromiter(
                [[{"q": 0.999, "value": v, "lower": v, "upper": 9}] for v in (1, 5, None)], object
            ),
        ),
    }
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("proto == 6 and port in [80, 443]", [T, F, F]),
        ("proto == TCP || proto == 'udp'", [T, T, F]),
        ("proto in [tcp, 'icmp']", [T, F, T]),
        ("proto not in (6, 17)", [F, F, T]),
        ("port * 1000 + proto", [443006, 53017, None]),
        ("proto == 300 or proto < -1", [F, F, F]),
        ("50 < port <= 53", [F, T, None]),
        ("not port == 443", [F, T, None]),
        ("port == 443 or proto == icmp", [T, F, T]),
        ("port is missing", [F, F, T]),
        ("port != null", [T, T, F]),
        ("nowhere is not missing", [F, F, F]),
        ("nowhere > 1", [None] * 3),
        ("flags & SYN and not flags & ACK", [F, T, None]),
        ("flags has syn | ack", [T, F, None]),
        ("src in 10.0.0.0/8", [T, F, None]),
        ("src in ['10.0.0.0/16', ::/0]", [F, T, None]),
        ("src == 2001:db8::1 or src == '10.1.2.3'", [T, T, None]),
        ("id.orig_h in 10.0.0.0/8", [T, None, None]),
        ("prefix(src, 16, 32)", ["10.1.0.0", "2001:db8::", None]),
        ("subnet(src)", ["10.1.2.0/24", "2001:db8::/64", None]),
        ("service == tcp", [T, F, None]),
        ("service in ['tcp', 'a/b']", [T, F, None]),
        ("endswith(lower(service), '.com')", [F, T, None]),
        ("floor(`odd name`)", [1, None, -3]),
        ("6 / (proto - 6)", [None, 6 / 11, -1.2]),
        ("proto * 9223372036854775807", [None, None, 2**63 - 1]),
        ("coalesce(port, -1)", [443, 53, -1]),
        ("if(port == 443, 'web', 'other')", ["web", "other", "other"]),
        ("ts >= '2026-01-05T10:00:01Z'", [F, T, T]),
        ("(ts + 250ms) - ts", [0.25] * 3),
        ("size.p99.9.lower > 2", [F, T, None]),
        ("1 + 2", [3] * 3),
    ],
)
def test_values(text, expected):
    assert Expression(text).evaluate(BATCH).to_list() == expected


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("", "expected a value at character 1"),
        ("proto = 6", 'character 7.*write "=="'),
        ("(proto == 6", 'expected "\\)"'),
        ("src == 'x", "never closed"),
        ("src == 10.0.0.256", "10.0.0.256"),
        ("src == 10.0.0.0/8", 'goes after "in"'),
        ("src == 'example.com'", "cannot be compared with addresses"),
        ("src in ['10.0.0.0/33']", "10.0.0.0/33"),
        ("src + 1", "does not work on addresses"),
        ("length == 'big'", "integers cannot be compared with text"),
        ("length in [ttl]", "plain values"),
        ("flor(length)", 'Did you mean "floor"'),
        ("min(length)", r"write it as min\(a, b\)"),
        ("__import__('os')", "not a function"),
        ("src", "gives addresses, not true or false"),
        ("(" * 5000 + "1" + ")" * 5000, "nested more than"),
        ("1" + "+1" * 5000, "nested more than"),
    ],
    ids=lambda text: text[:30],
)
def test_mistakes_are_found_with_no_data(text, problem):
    with pytest.raises(ConfigError, match=f"^where: .*{problem}"):
        Expression(text, "where").check_condition(PACKETS)


def test_a_long_flat_condition_is_not_deep():
    text = " or ".join(f"port == {port}" for port in range(500))
    assert Expression(text).holds(BATCH).tolist() == [T, T, F]


def joined(operands, symbols):
    return st.tuples(operands, st.sampled_from(symbols), operands, st.booleans()).map(
        lambda parts: ("({} {} {})" if parts[3] else "{} {} {}").format(*parts)
    )


NUMBERS = st.recursive(
    st.sampled_from(["a", "b", "3", "-2"]), lambda n: joined(n, [*"+-*&|^"]), max_leaves=5
)
CONDITIONS = st.recursive(
    joined(NUMBERS, ["<", "<=", "==", "!=", ">"]),
    lambda c: joined(c, ["and", "or", "and not"]),
    max_leaves=4,
)


@settings(max_examples=200)
@given(CONDITIONS | NUMBERS)
def test_precedence_is_pythons(text):
    pairs = [(a, b) for a in (-3, 0, 7) for b in (1, 3)]
    batch = Batch.from_dicts({"a": a, "b": b} for a, b in pairs)
    # The oracle is Python itself, run on this test's own expressions.
    expected = [eval(text, {"a": a, "b": b}) for a, b in pairs]
    assert Expression(text).evaluate(batch).to_list() == expected


@given(
    st.ip_addresses(), st.integers(0, 128), st.lists(st.integers(0, 127), min_size=1, max_size=8)
)
def test_networks_agree_with_ipaddress(base, bits, flips):
    network = ip_network((base, bits % (base.max_prefixlen + 1)), strict=False)
    addresses = [type(base)(int(base) ^ 1 << flip % base.max_prefixlen) for flip in flips]
    if not any(getattr(address, "ipv4_mapped", None) for address in [base, *addresses]):
        found = Expression(f"x in {network}").holds(Batch({"x": addresses}))
        assert found.tolist() == [address in network for address in addresses]


@pytest.mark.parametrize(
    ("text", "hint"),
    [("tcp", "proto == tcp"), ("not SYN", "tcp_flags has SYN"), ("dst_port == 80 or 443", "x in")],
)
def test_a_filter_in_tcpdumps_style_is_refused_with_a_hint(text, hint):
    with pytest.raises(ConfigError, match=hint):
        sources.traffic() | operators.filter.pipe(text)


@pytest.mark.parametrize("text", ["ack", "ack > 5", "ack == true", "id == `ack`"])
def test_a_field_that_is_absent_does_not_turn_into_a_flag(text):
    assert Expression(text).evaluate(Batch({"id": [16]})).to_list() == [None]
