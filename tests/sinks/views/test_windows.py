import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import object_array
from streampipe.output.figures import Figure, figures
from streampipe.sinks.views.feeds import RecordFeed, ResultFeed
from streampipe.sinks.views.windows import WindowAssembler

SCHEMA = Schema({"window_index": Kind.INTEGER, "k": Kind.INTEGER, "n": Kind.INTEGER}, keys=("k",))


def part(index, keys, counts):
    return Batch({"window_index": [index] * len(keys), "k": keys, "n": counts})


def test_a_window_in_parts_keeps_its_heaviest_rows_and_shows_only_when_whole():
    whole, counts = [], np.random.default_rng(1).permutation(1000)
    assembler = WindowAssembler(SCHEMA, 5, whole.append)
    for keys in np.array_split(np.arange(1000), 9):
        assembler.add(part(0, keys, counts[keys]))
    assert not whole
    assembler.add(Batch.concat([part(1, [7], [1]), part(2, [8], [1])]))
    assert [window.total_rows for window in whole] == [1000, 1]
    assert whole[0].rows["k"].to_list() == np.argsort(-counts)[:5].tolist()


def test_a_part_that_comes_after_a_stall_joins_its_window():
    whole = []
    assembler = WindowAssembler(SCHEMA, 5, whole.append)
    for counts in ([1], Column(Kind.NESTED, object_array([2**70]))):
        assembler.add(part(0, [len(whole)], counts))
        assembler.settle(now=True)
    assert whole[-1].rows["n"].to_list() == [2**70, 1]


def test_history_is_bounded_and_a_viewer_gets_only_what_it_lacks():
    feed = ResultFeed(Schema({"window_index": Kind.INTEGER, "n": Kind.INTEGER}), history=10)
    for index in range(25):
        feed.add(Batch({"window_index": [index], "n": [index]}))
    assert [point["number"] for point in feed.since(0)["points"]] == list(range(16, 26))
    assert [point["number"] for point in feed.since(23)["points"]] == [24, 25]


def test_results_of_any_shape_can_be_shown():
    shapes = [
        *(None, [], {}, [[]], [None], "text", True, 2**70, float("inf"), {"value": None}),
        *({"value": "x", "lower": 1}, [{"q": "x", "value": 1}] * 6, [{"key": None}], [1, {"q": 1}]),
        *([{"key": [1], "value": 0}], {"a": {"b": [{"q": 0.5, "value": 1}]}}, [{"q": None}] * 6),
        [{"q": q, "value": 1} for q in (0, "a", None, 0.5, 1)],
    ]
    for keys in ((), ("k",)):
        feed = ResultFeed(Schema({"k": Kind.INTEGER, "x": Kind.NESTED}, keys=keys), history=5)
        for index, shape in enumerate(shapes):
            result = Column(Kind.NESTED, object_array([shape]))
            feed.add(Batch({"window_index": [index], "k": [1], "x": result}))
            feed.settle(now=True)
            assert len(feed.since(index)["points"]) == 1
    assert [*figures({"a": {"b": 2, "c": "x"}, "d": [{"n": 3}, float("nan")]})] == [
        Figure(("a", "b"), None, 2),
        Figure(("d", "n"), ("index", 0), 3),
    ]


def test_records_are_listed_newest_first_even_if_a_field_changes_kind():
    feed = RecordFeed()
    feed.add(Batch({"a": list(range(100))}))
    feed.add(Batch({"a": ["text"], "port": [8080]}))
    rows = feed.since(0)["cards"][0]["table"]["rows"]
    assert rows[:2] == [[["text"], ["8080"]], [["99"], ["-"]]]
    assert len(rows) == 12
