import numpy as np
import pytest

from streampipe.component.state import pack, unpack
from streampipe.errors import ConfigError
from streampipe.selection import reordered
from tests.selection.streams import pieces, shuffled
from tests.support import Rig, run_config

CASES = [
    {"type": "shuffle", "seed": 4},
    {"type": "adversary", "seed": 4},
    {"type": "adversary", "strategy": "lowest", "field": "x"},
    {"type": "adversary", "strategy": "nearest", "field": "x", "target": 250},
]


@pytest.mark.parametrize("options", CASES, ids=str)
@pytest.mark.parametrize("t", [0, 20, 1000])
def test_whole_records_follow_the_schedule_across_batches_and_restarts(options, t):
    values, options, delivered = shuffled(500), {**options, "t": t}, []
    state = Rig(options).operator.save()
    for piece in filter(len, pieces(values, count=30)):
        rig = Rig(options)
        rig.operator.restore(unpack(pack(state)))
        delivered += rig.feed({"x": piece, "name": [f"n{value}" for value in piece]})
        assert rig.operator.held <= t
        state = rig.operator.save()
    delivered += rig.flush()
    arguments = {key: options[key] for key in options.keys() - {"type", "field"}}
    assert delivered == [{"x": x, "name": f"n{x}"} for x in reordered(values, **arguments)]


def test_a_record_with_no_value_is_not_worth_holding():
    rig = Rig({"type": "adversary", "t": 1, "strategy": "lowest", "field": "x"})
    assert [row["x"] for row in rig.feed({"x": [5, None, 7]}) + rig.flush()] == [None, 7, 5]


def test_no_records():
    assert Rig({"type": "shuffle"}).flush() == []


@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "lowest"},
        {"field": "x"},
        {"strategy": "nearest", "field": "x"},
        {"strategy": "lowest", "field": "x", "target": 1},
    ],
)
def test_options_that_do_not_fit_the_strategy_are_refused(options):
    with pytest.raises(ConfigError):
        Rig({"type": "adversary", **options})


@pytest.mark.parametrize(("t", "is_sorted"), [(64, False), (5000, True)])
async def test_a_reorder_buffer_of_the_same_t_cannot_undo_it(t, is_sorted):
    config = {
        "sources": {"wire": {"type": "traffic", "packets": 5000, "disorder": 0}},
        "operators": {
            "mixed": {"type": "shuffle", "input": "wire", "t": 64},
            "sorted": {"type": "reorder", "input": "mixed", "t": t},
        },
    }
    found, nodes = await run_config(config, "sorted")
    times = np.array([row["ts"].removesuffix("Z") for row in found], "datetime64[ns]")
    assert nodes["mixed"]["out"] == 5000
    assert (times[1:] >= times[:-1]).all() == is_sorted
