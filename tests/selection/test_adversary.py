import heapq
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from streampipe.errors import ConfigError
from streampipe.selection import exact_quantiles, indexing_stream, reordered
from streampipe.selection.adversary import Schedule
from tests.selection.streams import pieces, shuffled, stream

STRATEGIES = [("random", None), ("lowest", None), ("highest", None), ("nearest", 150)]


@pytest.mark.parametrize(("strategy", "target"), STRATEGIES)
@pytest.mark.parametrize("t", [0, 1, 2, 17, 299, 300, 1000])
def test_no_record_overtakes_more_than_t(strategy, target, t):
    values = shuffled(300)
    delivered = reordered(values, t, strategy, target=target)
    assert sorted(delivered) == sorted(values)
    origin = np.argsort(values)[delivered - 1]
    overtaken = [(origin[at:] < origin[at]).sum() for at in range(len(origin))]
    assert min(t, 250) <= max(overtaken) <= t


def test_holding_the_highest_is_a_plain_heap():
    values, heap, expected = stream("tied", 500) + shuffled(500) % 9, [], []
    for value in values:
        heapq.heappush(heap, value)
        if len(heap) > 20:
            expected.append(heapq.heappop(heap))
    assert reordered(values, 20, "highest").tolist() == expected + sorted(heap)


def test_the_values_nearest_the_target_come_last():
    assert sorted(reordered(shuffled(999), 5, "nearest", target=500)[-5:]) == [*range(498, 503)]


@pytest.mark.parametrize(("strategy", "target"), STRATEGIES)
def test_splitting_and_resuming_change_nothing(strategy, target):
    values = shuffled(2000) % 300
    adversary, held, delivered = Schedule(50, strategy, target=target), values[:0], []
    for piece in pieces(values, count=60):
        adversary = Schedule.from_bytes(adversary.to_bytes())
        pool = np.concatenate([held, piece])
        released, kept = adversary.admit(piece)
        delivered += pool[released].tolist()
        held = pool[kept]
    delivered += held[adversary.release_all()].tolist()
    assert delivered == reordered(values, 50, strategy, target=target).tolist()


@pytest.mark.parametrize("t", [2, 3])
def test_a_shuffle_that_can_hold_enough_is_uniform(t):
    seen = Counter(tuple(reordered([1, 2, 3], t, seed=seed)) for seed in range(1800))
    assert len(seen) == 6
    assert sum((times - 300) ** 2 / 300 for times in seen.values()) < 20.5  # p = 0.001


@pytest.mark.parametrize(
    "options", [{"t": -1}, {"t": 1, "strategy": "nearest"}, {"t": 1, "target": 3.0}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(ConfigError):
        Schedule(**options)


@pytest.mark.parametrize("repeat", [1, 4])
def test_the_median_of_theorem_5_reveals_any_bit(repeat):
    bits = [0, 1, 1, 0, 1, 0, 0, 1]
    streams = [indexing_stream(bits, index, repeat) for index in range(len(bits))]
    assert [int(np.median(values)) % 2 for values in streams] == bits
    assert [exact_quantiles(values, [0.5]).values[0] % 2 for values in streams] == bits
    assert len({tuple(values[: len(bits) * repeat]) for values in streams}) == 1


def test_version_1_still_loads_and_continues():
    schedule = Schedule.from_bytes((Path(__file__).parent / "stored/schedule-v1.bin").read_bytes())
    released, _ = schedule.admit([7, 5.5])  # it holds a 4 and a 5, with 5 as its target
    assert released.tolist() == [2, 0]
