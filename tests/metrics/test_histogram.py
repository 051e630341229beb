import numpy as np
import pytest

from streampipe import Batch, Column, Kind
from streampipe.errors import ConfigError
from tests.support import SECOND, T0, Rig


def rig_for(options=None, **metric):
    histogram = {"type": "histogram", "field": "x", **metric}
    return Rig({"type": "aggregate", "metrics": {"m": histogram}, **(options or {})})


def rows(rig, **columns):
    return rig.feed(Batch(columns)) + rig.flush()


def exact(start, end, count):
    return {"start": start, "end": end, "count": count, "lower": count, "upper": count}


def test_buckets_hold_equal_shares():
    [row] = rows(rig_for(buckets=2), x=np.arange(100, 0, -1))
    assert row["m"] == [exact(1, 50, 50), exact(50, 100, 50)]


def test_no_records_give_no_buckets():
    assert [row["m"] for row in rig_for().flush()] == [[]]


@pytest.mark.parametrize("buckets", [10, 200])
def test_counts_are_bounded_for_each_key_of_a_sliding_window(buckets):
    n = 120_000
    x, key = np.random.default_rng(0).lognormal(size=n), np.arange(n) % 2
    ts = Column(Kind.TIME, T0 + np.arange(n) * (3 * SECOND // n))
    rig = rig_for({"by": "key", "window": {"size": "3s", "slide": "1s"}}, buckets=buckets)
    whole = [
        row
        for row in rows(rig, x=x, key=key, ts=ts)
        if sum(bucket["count"] for bucket in row["m"]) == n // 2
    ]
    assert len(whole) == 2
    for row in whole:
        ends = [bucket["end"] for bucket in row["m"]]
        counts = np.bincount(np.searchsorted(ends, x[key == row["key"]]))
        assert len(counts) == buckets
        assert np.abs(counts - n / 2 / buckets).max() < 30
        for bucket, count in zip(row["m"], counts, strict=True):
            assert bucket["lower"] <= count <= bucket["upper"]


def test_weights_count_and_bad_ones_are_reported():
    rig = rig_for(buckets=2, weight="w")
    [row] = rows(rig, x=np.arange(1, 7), w=np.array([100, -1, 0.5, 1e30, np.inf, 100]))
    assert row["m"] == [exact(1, 1, 100), exact(1, 6, 100)]
    assert rig.context.tally.noted == {"bad_weight": 4}


@pytest.mark.parametrize("option", [{"buckets": 0}, {"max_bytes": 10}], ids=str)
def test_a_bad_option_is_named(option):
    with pytest.raises(ConfigError, match=next(iter(option))):
        rig_for(**option)
