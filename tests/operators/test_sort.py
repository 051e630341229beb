import random

import pytest

from streampipe import Batch
from tests.support import T0, Rig


@pytest.mark.parametrize("seed", range(12))
def test_it_sorts_each_window_as_python_does(seed):
    chance = random.Random(seed)
    descending, limit = seed % 2 == 0, chance.choice([None, 1, 4])
    values = [None, -(2**63), 2**63 - 1, 0, 1, 2] if seed % 3 else [None, "a", "b", "é"]
    rows = [{"window_end": T0 + n // 30, "k": n, "x": chance.choice(values)} for n in range(90)]
    rig, found = Rig({"type": "sort", "by": "x", "descending": descending, "limit": limit}), []
    for start in range(0, len(rows), 7):
        found += rig.feed(Batch.from_dicts(rows[start : start + 7]))
    expected = []
    for window in (rows[:30], rows[30:60], rows[60:]):
        known = sorted(
            (r for r in window if r["x"] is not None), key=lambda r: r["x"], reverse=descending
        )
        expected += [*known, *(row for row in window if row["x"] is None)][:limit]
    assert found + rig.flush() == expected


def test_estimates_sort_by_value_and_the_overflow_row_stays():
    metrics = {"ms": {"type": "quantiles", "field": "x", "q": 0.5}}
    stats = Rig({"type": "aggregate", "by": "k", "max_keys": 3, "metrics": metrics})
    stats.feed({"k": [1, 2, 3, 4], "x": [5, 9, 7, 1]})
    rig = Rig({"type": "sort", "by": "ms", "limit": 2})
    rows = [row for batch in stats.operator.flush(False) for row in rig.feed(batch)] + rig.flush()
    assert [(row["k"], row.get("overflow")) for row in rows] == [(2, None), (3, None), (None, True)]
