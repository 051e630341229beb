"""No record is made late by the way in which two sources take turns."""

import pytest

from tests.support import SECOND, T0, run_config


@pytest.mark.parametrize("t", [None, 5, 45, 1000])
@pytest.mark.parametrize("sizes", [(3, 35), (35, 3), (16, 16), (1, 200)])
async def test_a_window_waits_for_the_slowest_source_and_for_what_reorder_holds(sizes, t):
    items = [{"ts": T0 + second * SECOND} for second in range(200)]
    sources = {
        name: {"type": "records", "items": items, "time": "ts", "batch_size": size}
        for name, size in zip("ab", sizes, strict=True)
    }
    stats = {"type": "aggregate", "window": "10s", "metrics": {"n": {"type": "count"}}}
    operators = {"stats": stats | {"input": ["a", "ordered" if t else "b"]}}
    if t:
        operators["ordered"] = {"type": "reorder", "input": "b", "t": t}
    rows, _ = await run_config({"sources": sources, "operators": operators}, "stats")
    assert [row["n"] for row in rows] == [20] * 20
