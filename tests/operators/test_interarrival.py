import numpy as np
import pytest

from streampipe import Batch
from tests.conversations import through


def gaps(records, **options):
    rows, tally = through({"type": "interarrival", **options}, Batch(records))
    return [row["gap"] for row in rows], tally.noted


@pytest.mark.parametrize("by", [[], ["a"], ["a", "b"], ["a", "b", "c", "d"]])
def test_gaps_match_a_naive_reference(by):
    rng = np.random.default_rng(1)
    records = {name: rng.integers(0, 3, 2000).tolist() for name in "abc"}
    records["d"] = [[None, "x", "y"][i] for i in rng.integers(0, 3, 2000)]
    records["ts"] = np.cumsum(rng.integers(0, 5, 2000)).tolist()
    last, expected = {}, []
    for row, time in enumerate(records["ts"]):
        key = tuple(records[name][row] for name in by)
        expected.append(time - last[key] if key in last else None)
        last[key] = time
    assert gaps(records, by=by) == (expected, {})


def test_a_record_out_of_order_or_with_no_time_has_no_gap():
    assert gaps({"at": [10, 13, 12, None, 14]}, time="at") == (
        [None, 3, None, None, 1],
        {"out_of_order": 1},
    )


def test_keys_are_forgotten_at_the_cap_and_after_a_silence():
    records = {"ts": [1, 2, 3, 4, 5, 6, 99], "key": list("abacaba")}
    assert gaps(records, by="key", max_keys=2, idle="1m") == (
        [None, None, 2, None, 2, None, None],
        {"evicted": 2},
    )
