import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streampipe import Batch, NodeError, Pipeline
from streampipe.component import Context
from streampipe.sinks.files.parquet import Parquet
from streampipe.sources.files.file import file
from tests.support import collect, run_config


async def test_results_and_packets_come_back_as_they_were(tmp_path):
    metrics = {
        "size": {"type": "quantiles", "field": "length"},
        "talkers": {"type": "top", "field": "src"},
    }
    for node in ("wire", "stats"):
        config = {
            "sources": {"wire": {"type": "traffic", "packets": 500, "rate": 100}},
            "operators": {
                "stats": {"type": "aggregate", "input": "wire", "window": "1s", "metrics": metrics}
            },
            "sinks": {"out": {"type": "parquet", "input": node, "path": tmp_path / "out"}},
        }
        rows, _ = await run_config(config, node)
        back = await collect(file(tmp_path / "out"))
        assert [{name: row[name] for name in rows[0]} for row in back] == rows
        assert [path.name for path in tmp_path.iterdir()] == ["out"]


async def test_fields_may_appear_and_widen_but_not_change_kind(tmp_path, monkeypatch):
    monkeypatch.setattr(sys.modules[Parquet.__module__], "_GROUP_ROWS", 1)

    def writing(*items):
        source = {"type": "records", "items": items, "batch_size": 1}
        sink = {"type": "parquet", "input": "in", "path": tmp_path / "out"}
        return Pipeline.from_dict({"sources": {"in": source}, "sinks": {"out": sink}}).run()

    await writing()
    assert pq.read_table(tmp_path / "out").num_rows == 0
    await writing({"a": 1, "b": None}, {"a": 2.5, "b": "x"}, {"c": True})
    expected = {"a": [1, 2.5, None], "b": [None, "x", None], "c": [None, None, True]}
    assert pq.read_table(tmp_path / "out").to_pydict() == expected
    with pytest.raises(NodeError, match="holds one type"):
        await writing({"a": 1}, {"a": "x"})
    assert pq.read_table(tmp_path / "out").to_pydict() == expected


async def test_under_checkpoints_each_row_is_there_once(tmp_path):
    async def started(state):
        sink = Parquet(tmp_path / "out").build(Context(checkpointed=True))
        if state is not None:
            sink.restore(state)
        await sink.open()
        return sink

    sink = await started(None)
    await sink.write(Batch({"n": [1, 2]}), "in")
    saved = await sink.save()
    await sink.write(Batch({"n": [3]}), "in")
    await sink.save()  # the crash comes before this one is recorded
    sink = await started(saved)
    assert pq.read_table(tmp_path / "out")["n"].to_pylist() == [1, 2]
    await sink.write(Batch({"n": [3, 4]}), "in")
    await sink.finish()
    await sink.save()
    await sink.close()
    assert pq.read_table(tmp_path / "out")["n"].to_pylist() == [1, 2, 3, 4]


async def test_reading_finds_the_time_and_names_damage(tmp_path):
    table = pa.table(
        {"time": ["2026-01-05T10:00:00Z", "never"], "a": [{"b": 1}, {"b": 2}], "c": [0, 0]}
    )
    pq.write_table(table, tmp_path / "t")
    metrics = {"b": {"type": "sum", "field": "a.b"}}
    config = {
        "sources": {"in": {"type": "file", "path": tmp_path / "t"}},
        "operators": {
            "sum": {"type": "aggregate", "input": "in", "window": "1s", "metrics": metrics}
        },
    }
    rows, nodes = await run_config(config, "sum")
    assert [(row["window_start"], row["b"]) for row in rows] == [("2026-01-05T10:00:00Z", 1)]
    assert nodes["in"]["dropped"] == {"bad_time": 1}
    (tmp_path / "t").write_bytes((tmp_path / "t").read_bytes()[:-20])
    with pytest.raises(NodeError, match="not whole, sound Parquet"):
        await run_config(config, "sum")
