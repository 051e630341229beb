import numpy as np
import pytest

from streampipe import Batch, Column, Kind
from streampipe.component.state import pack, unpack
from streampipe.errors import ConfigError
from tests.selection.streams import stream, truth
from tests.support import SECOND, T0, Rig, cli, run_config, write_config

N, QS = 40_000, [0.5, 0.999]
METHODS = [
    {"method": "greenwald_khanna", "epsilon": 0.01},
    {"method": "munro_paterson", "size": 1000},
    {"method": "random_order", "t": 3},
    {"method": "random_order", "length": N // 2},
    {"method": "sampling", "size": 500, "confidence": 0.9999},
]
QUANTILES = [{"type": "quantiles", "field": "x", "q": QS, **method} for method in METHODS]
OTHERS = [{"type": name, "field": "x"} for name in ("entropy", "moment", "order")]


def aggregate(metric, **options):
    return {"type": "aggregate", "metrics": {"m": metric}, **options}


def records(values):
    times = Column(Kind.TIME, T0 + np.arange(len(values)) * (4 * SECOND // len(values)))
    return Batch({"x": values, "key": np.arange(len(values)) % 2, "ts": times})


def rows(options, batch):
    rig = Rig(options)
    return rig.feed(batch) + rig.flush()


@pytest.mark.parametrize("metric", QUANTILES, ids=str)
@pytest.mark.parametrize("kind", ["random", "tied", "sorted", "drifting"])
def test_every_method_brackets_the_truth_for_each_key(metric, kind):
    values = stream(kind, N)
    found = rows(aggregate(metric, by="key"), records(values))
    assert [[entry["q"] for entry in row["m"]] for row in found] == [QS, QS]
    for row in found:
        for entry in row["m"]:
            assert entry["lower"] <= truth(values[row["key"] :: 2], entry["q"]) <= entry["upper"]


@pytest.mark.parametrize(("kind", "kindly"), [("random", True), ("sorted", False)])
def test_methods_say_what_they_rest_on(kind, kindly):
    batch = records(stream(kind, N // 2))
    _, exact, staggered, counted, sampled = (
        rows(aggregate(metric), batch)[0]["m"][0] for metric in QUANTILES
    )
    assert (exact["failed"], exact["value"] is None) == (not kindly, not kindly)
    assert staggered["order_looks_random"] is counted["order_looks_random"] is kindly
    assert sampled["confidence"] == 0.9999


@pytest.mark.parametrize("metric", QUANTILES + OTHERS, ids=str)
def test_a_restored_window_goes_on_as_it_would_have(metric):
    options, batch = aggregate(metric, by="key"), records(stream("random", N).round(2))
    before, after = Rig(options), Rig(options)
    before.feed(batch.take(slice(15_000)))
    after.operator.restore(unpack(pack(before.operator.save())))
    after.feed(batch.take(slice(15_000, None)))
    assert after.flush() == rows(options, batch)


@pytest.mark.parametrize("metric", QUANTILES + OTHERS[:2], ids=str)
def test_no_values_give_null_estimates(metric):
    (row,) = rows(aggregate(metric), Batch({"x": [None, float("nan")]}))
    entry = row["m"][0] if metric["type"] == "quantiles" else row["m"]
    assert (entry["value"], entry["lower"], entry["upper"]) == (None, None, None)


@pytest.mark.parametrize("metric", [QUANTILES[0], QUANTILES[-1]], ids=str)
def test_methods_that_merge_serve_sliding_windows(metric):
    values = stream("drifting", N)
    found = rows(aggregate(metric, window={"size": "2s", "slide": "1s"}), records(values))
    assert len(found) == 5
    for index, row in enumerate(found):
        inside = values[max(0, index - 1) * N // 4 : (index + 1) * N // 4]
        assert row["m"][0]["lower"] <= truth(inside, 0.5) <= row["m"][0]["upper"]


@pytest.mark.parametrize("metric", QUANTILES[1:4] + OTHERS, ids=str)
def test_the_others_are_refused_there(metric):
    with pytest.raises(ConfigError, match="cannot be merged"):
        Rig(aggregate(metric, window={"size": "2s", "slide": "1s"}))


def test_check_refuses_before_any_data_is_read(tmp_path):
    metric = {"type": "quantiles", "field": "length", "method": "random_order"}
    config = {
        "sources": {"wire": {"type": "pcap", "path": "absent.pcap"}},
        "operators": {"a": aggregate(metric, input="wire", window={"size": "2s", "slide": "1s"})},
    }
    done = cli("check", write_config(tmp_path, config))
    assert done.returncode == 2
    assert "operators.a.metrics.m" in done.stderr
    assert "cannot be merged" in done.stderr


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"epsilon": 0.1}, "greenwald_khanna or random_order, not focused"),
        ({"method": "sampling", "weight": "x"}, "focused, not sampling"),
        ({"method": "munro_paterson", "max_bytes": 4096}, "focused, not munro_paterson"),
        ({"method": "random_order", "length": 9, "epsilon": 0.1}, "leave it out"),
    ],
)
def test_an_option_that_the_method_would_ignore_is_refused(options, problem):
    with pytest.raises(ConfigError, match=problem):
        Rig(aggregate({"type": "quantiles", "field": "x", **options}))


def test_entropy_and_moments_of_text():
    batch = Batch({"x": ["a", "b", None, "a", "c"]})
    assert rows(aggregate(OTHERS[0]), batch)[0]["m"] == {"value": 1.5, "lower": 1.5, "upper": 1.5}
    assert rows(aggregate({**OTHERS[1], "order": 3}), batch)[0]["m"]["value"] == 10


def test_grouped_text_is_not_in_random_order():
    names = np.repeat([f"host{i}" for i in range(50)], 100)
    verdicts = [
        rows(aggregate(OTHERS[2]), Batch({"x": order.tolist()}))[0]["m"]["verdict"]
        for order in (names, np.random.default_rng(0).permutation(names))
    ]
    assert verdicts == ["drifting", "random"]


async def test_packets_through_a_pipeline():
    metrics = {
        "spread": {"type": "entropy", "field": "dst"},
        "times": {"type": "order", "field": "ts"},
        "sources": {"type": "order", "field": "src"},
    }
    config = {
        "sources": {"wire": {"type": "traffic", "packets": 50_000}},
        "operators": {"a": {"type": "aggregate", "input": "wire", "metrics": metrics}},
    }
    (row,), _ = await run_config(config, "a")
    assert row["spread"]["lower"] < np.log2(254) < row["spread"]["upper"]
    assert (row["times"]["verdict"], row["sources"]["verdict"]) == ("sorted", "random")
