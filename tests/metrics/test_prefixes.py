from ipaddress import ip_address, ip_network

import numpy as np
import pytest

from streampipe import Batch
from tests.support import SECOND, T0, Rig, run_config

METRIC = {"type": "prefixes", "field": "src", "weight": "length"}


def traffic(seed):
    """Scattered hosts, a flood from one /16, one heavy host, and a spread IPv6 /48."""
    random = np.random.default_rng(seed)
    flood, sixes = 0xC6120000, 0x20010DB80001 << 80
    numbers = [
        *random.integers(1 << 24, 190 << 24, 5000).tolist(),
        *(flood + random.integers(0, 1 << 16, 3000)).tolist(),
        *[0xC0000207] * 1000,
        *(sixes + (n << 64) for n in random.integers(0, 1 << 16, 1000).tolist()),
    ]
    return [ip_address(numbers[n]) for n in random.permutation(len(numbers))], random


@pytest.mark.parametrize("as_text", [False, True])
def test_each_cause_shows_once_with_true_bounds_after_merging(as_text):
    addresses, random = traffic(0)
    lengths = random.integers(60, 1500, len(addresses))
    times = T0 + np.arange(len(addresses)) * SECOND // 1000
    rig = Rig({"type": "aggregate", "window": {"size": 10, "slide": 1}, "metrics": {"m": METRIC}})
    given = list(map(str, addresses)) if as_text else addresses
    rows = rig.feed(Batch({"ts": times, "src": given, "length": lengths})) + rig.flush()
    [found] = (row["m"] for row in rows if row["window_start"] == "2026-01-05T10:00:00Z")
    assert {each["key"] for each in found} == {"198.18.0.0/16", "192.0.2.7/32", "2001:db8:1::/48"}
    for entry in found:
        network = ip_network(entry["key"])
        truth = lengths[[address in network for address in addresses]].sum()
        assert entry["lower"] <= truth <= entry["upper"] <= entry["lower"] + lengths.sum() / 400


def test_a_network_is_listed_beside_its_host_only_if_enough_remains():
    def listed(others):
        metric = {"type": "prefixes", "field": "src", "share": 0.25}
        rig = Rig({"type": "aggregate", "metrics": {"m": metric}})
        rig.feed({"src": ["10.0.0.1"] * 30 + [f"10.0.0.{2 + n}" for n in range(others)] + ["?"]})
        assert rig.tally.noted == {"not_an_address": 1}
        return [(entry["key"], entry["value"]) for entry in rig.flush()[0]["m"]]

    assert listed(9) == [("10.0.0.1/32", 30)]
    assert listed(10) == [("10.0.0.0/24", 40), ("10.0.0.1/32", 30)]


async def test_an_alert_can_use_it():
    items = [{"ts": T0, "src": address, "length": 1} for address in traffic(1)[0]]
    operators = {
        "stats": {"type": "aggregate", "input": "in", "window": 1, "metrics": {"nets": METRIC}},
        "flood": {"type": "alert", "input": "stats", "when": "nets.lower > 2500"},
    }
    config = {"sources": {"in": {"type": "records", "items": items}}, "operators": operators}
    [event], _ = await run_config(config, "flood")
    assert event["nets"][0]["key"] == "198.18.0.0/16"
