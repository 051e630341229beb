import asyncio
import subprocess
import sys

import pytest
from aiostream import pipe, stream

from benchmarks.captures import write_capture
from benchmarks.main_job import main_config
from streampipe import ConfigError, NodeError, metrics, operators, sinks, sources
from streampipe.sources.generators.traffic import Traffic
from tests.support import cli, collect, json_lines, write_config


def test_yaml_and_python_give_the_same_output(tmp_path):
    capture = tmp_path / "a.pcap"
    write_capture(capture, Traffic(packets=150_000, rate=50_000))
    results = (
        sources.pcap(capture)
        | operators.reorder.pipe(by="ts", t=1024)
        | operators.aggregate.pipe(
            window="1s",
            metrics={
                "packets": metrics.count(),
                "bytes": metrics.sum("length"),
                "size": metrics.quantiles("length", q=[0.5, 0.9, 0.99]),
                "talkers": metrics.top("src", weight="length", k=10),
                "hosts": metrics.distinct("src"),
            },
        )
    )
    from_yaml = cli("run", write_config(tmp_path, main_config(capture))).stdout
    assert [row["packets"] for row in json_lines(from_yaml)] == [50_000] * 3
    assert asyncio.run(collect(results)) == json_lines(from_yaml)
    asyncio.run(results.into(sinks.jsonl(tmp_path / "out.jsonl")))
    assert (tmp_path / "out.jsonl").read_text() == from_yaml


async def test_aiostreams_own_operators_mix_in():
    doubled = stream.range(100) | operators.derive.pipe({"twice": "value * 2"})
    totals = (
        doubled
        | pipe.map(lambda batch: batch.select(["twice"]))
        | operators.aggregate.pipe(metrics={"sum": metrics.sum("twice")})
    )
    assert (await totals).to_dicts() == [{"sum": 9900}]


async def test_leaving_early_leaks_no_task():
    async with operators.filter(
        sources.traffic(packets=10**12), "length > 100"
    ).stream() as batches:
        assert len(await anext(batches))
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_mistakes_are_raised_where_they_are_made():
    with pytest.raises(ConfigError, match="t: should be greater than or equal to 0, not -1"):
        operators.reorder.pipe(t=-1)
    with pytest.raises(ConfigError, match='Did you mean "length"'):
        sources.traffic() | operators.filter.pipe("lenght > 1")
    with pytest.raises(NodeError, match=r"pcap: nowhere\.pcap: no such file"):
        await sources.pcap("nowhere.pcap")


def test_sketches_import_without_asyncio_or_aiostream():
    code = "import sys, streampipe.sketches; print({'asyncio', 'aiostream'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
