import asyncio
import json
import subprocess

import aiohttp
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from streampipe import Pipeline
from streampipe.errors import ConfigError
from tests.serving import HOSTILE, HOSTILE_SHOWN, eventually, fed, listening, tool
from tests.support import ROOT, T0, free_port

SINK = {"type": "prometheus", "expire": "1h"}
COUNT = {"n": {"type": "count"}}
SHIPPED = ROOT / "configs" / "prometheus"


async def scrape(run, name):
    """From each series' label values to its value."""
    families = text_string_to_metric_families((await run.get("/metrics"))[1])
    samples = [each for family in families for each in family.samples if each.name == name]
    found = {tuple(each.labels.values()): each.value for each in samples}
    assert len(found) == len(samples)
    return found


async def window_ending(run, second):
    async def is_served():
        ends = await scrape(run, "streampipe_window_end_timestamp_seconds")
        return ends == {("stats",): T0 / 1e9 + second}

    await eventually(is_served)


def promtool(*arguments, text=None):
    command = [tool("promtool"), *map(str, arguments)]
    done = subprocess.run(command, input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


async def test_a_real_prometheus_gets_the_right_values(tmp_path):
    binary, port = tool("prometheus"), free_port()
    sizes = np.random.default_rng(1).lognormal(6, 1, 50_000)
    metrics = {
        "bytes": {"type": "sum", "field": "size"},
        "size": {"type": "quantiles", "field": "size", "q": [0.5, 0.99], "max_bytes": 2048},
        "names": {"type": "top", "field": "name"},
    }
    async with fed(SINK, metrics, by="port") as run, aiohttp.ClientSession() as client:
        await run.send(0, size=sizes, name=[HOSTILE] * len(sizes), port=[443] * len(sizes))
        await run.send(1, size=[1], name=["a"], port=[80])
        shipped = (SHIPPED / "prometheus.yml").read_text()
        config = shipped.replace(":9464", f":{run.port}").replace("interval: 5s", "interval: 200ms")
        (tmp_path / "prometheus.yml").write_text(config)
        (tmp_path / "rules.yml").write_text((SHIPPED / "rules.yml").read_text())
        server = await asyncio.create_subprocess_exec(
            *(binary, "--config.file=prometheus.yml", "--storage.tsdb.path=data"),
            f"--web.listen-address=127.0.0.1:{port}",
            cwd=tmp_path,
            stderr=subprocess.DEVNULL,
        )

        async def query(expression):
            async def answer():
                url = f"http://127.0.0.1:{port}/api/v1/query"
                async with client.get(url, params={"query": expression}) as got:
                    return got.ok and (await got.json())["data"]["result"]

            (found,) = await eventually(answer, 90)
            return float(found["value"][1]), found["metric"]

        try:
            await listening(port)
            assert (await query('streampipe_stats_bytes{port="443"}'))[0] == pytest.approx(
                sizes.sum()
            )
            lower, _ = await query('streampipe_stats_size_lower{quantile="0.5"}')
            upper, _ = await query('streampipe_stats_size_upper{quantile="0.5"}')
            assert lower <= np.sort(sizes)[24_999] <= upper < 1.2 * lower
            count, labels = await query("streampipe_stats_names")
            assert (count, labels["key"]) == (50_000, HOSTILE_SHOWN)
            assert (await query('streampipe_node_records_in_total{node="wire"}'))[0] == 50_001
            assert (await query('streampipe_node_lag_seconds{node="stats"}'))[0] > 0
        finally:
            server.kill()
            await server.wait()


async def test_promtool_accepts_awkward_names_and_keys():
    metrics = {
        "count": {"type": "count"},
        "grandTotal": {"type": "sum", "field": "x"},
        "last": {"type": "max", "field": "x"},
        "the size": {"type": "quantiles", "field": "x"},
        "names": {"type": "top", "field": "key"},
        "hosts": {"type": "distinct", "field": "key"},
        "spread": {"type": "entropy", "field": "key"},
        "shape": {"type": "histogram", "field": "x"},
        "order": {"type": "order", "field": "x"},
    }
    async with fed(SINK, metrics, by=["key", "le"], max_keys=4) as run:
        keys = [HOSTILE, "", None, "é" * 5000, "one too many"]
        await run.send(0, x=[1, 2, 3, np.inf, 5], key=keys, le=[True] * 5)
        await run.send(1, x=[1], key=["a"], le=[False])
        await window_ending(run, 1)
        text = (await run.get("/metrics"))[1]
        assert await scrape(run, "streampipe_stats_count_value") == {
            (HOSTILE_SHOWN, "true"): 1,
            ("", "true"): 1,
            ("", "true", "true"): 1,
            ("é" * 300 + "…", "true"): 1,
            ("", "", "true"): 1,
        }
        assert await scrape(run, "streampipe_window_rows_left_out") == {("stats",): 0}
        for part, value in (("shape", 1), ("shape_upper", 1), ("shape_end", 5)):
            assert (await scrape(run, f"streampipe_stats_{part}"))["", "", "0", "true"] == value
    assert "\x1b" not in text
    promtool("check", "metrics", text=text)


async def test_keys_that_are_shown_alike_are_all_served():
    long = ["x" * 400 + ending for ending in "aab"]
    metrics = {**COUNT, "paths": {"type": "top", "field": "path"}}
    async with fed(SINK, metrics, by="host") as run:
        await run.send(0, host=[*long, *[""] * 3, *[None] * 4], path=[*[None] * 7, *long])
        await run.send(1, host=["a"], path=["a"])
        await window_ending(run, 1)
        text = (await run.get("/metrics"))[1]
        assert sorted((await scrape(run, "streampipe_stats_n")).values()) == [1, 2, 3, 4]
        assert sorted((await scrape(run, "streampipe_stats_paths")).values()) == [1, 2]
    assert 'streampipe_stats_n{host="",host__empty="true"} 3' in text
    assert 'streampipe_stats_n{host=""} 4' in text
    promtool("check", "metrics", text=text)


def test_the_shipped_config_and_rules_pass_and_the_rules_fire(tmp_path):
    promtool("check", "config", SHIPPED / "prometheus.yml")
    promtool("check", "rules", SHIPPED / "rules.yml")
    series = {
        'streampipe_node_info{node="wire",role="source",type="interface"}': "1x20",
        'streampipe_node_info{node="web",role="operator",type="filter"}': "1x20",
        'streampipe_node_records_in_total{node="wire"}': "0+1000x20",
        'streampipe_node_records_in_total{node="web"}': "0+1000x20",
        'streampipe_node_records_dropped_total{node="wire"}': "0+10x20",
        'streampipe_node_records_dropped_total{node="web"}': "0+500x20",
        'streampipe_latency_rtt_seconds_lower{quantile="0.99",server_port="443"}': "0.3x20",
        'streampipe_latency_rtt_seconds_lower{quantile="0.99",server_port="80"}': "0.1x20",
        'streampipe_node_records_in_total{node="rtt"}': "0+1000x20",
        'streampipe_node_records_dropped_total{node="rtt"}': "0+900x20",
        'streampipe_node_records_lost_total{node="rtt"}': "0x20",
        'streampipe_node_records_in_total{node="dns"}': "0+1000x20",
        'streampipe_node_records_dropped_total{node="dns"}': "0+900x20",
        'streampipe_node_records_lost_total{node="dns"}': "0+5x20",
        'streampipe_node_healthy{node="dns"}': "1x20",
        'streampipe_node_healthy{node="out"}': "0x20",
        'streampipe_reloads_total{outcome="refused"}': "0x10 1x10",
    }
    firing = {
        "expr": "count by (alertname, node, server_port) (ALERTS)",
        "eval_time": "15m",
        "exp_samples": [
            {"labels": '{alertname="StreampipeLosingRecords",node="wire"}', "value": 1},
            {"labels": '{alertname="StreampipeLosingRecords",node="dns"}', "value": 1},
            {"labels": '{alertname="StreampipeNodeUnhealthy",node="out"}', "value": 1},
            {"labels": '{alertname="StreampipeReloadRefused"}', "value": 1},
            {"labels": '{alertname="HandshakesCertainlySlow",server_port="443"}', "value": 1},
        ],
    }
    given = [{"series": name, "values": values} for name, values in series.items()]
    test = {"interval": "1m", "input_series": given, "promql_expr_test": [firing]}
    cases = tmp_path / "cases.yml"
    cases.write_text(json.dumps({"rule_files": [str(SHIPPED / "rules.yml")], "tests": [test]}))
    promtool("test", "rules", cases)


async def test_series_are_capped_at_the_heaviest_and_vanished_keys_go(caplog):
    async with fed({**SINK, "max_series": 20}, COUNT, by="k") as run:
        await run.send(0, k=np.concatenate([np.arange(2000), np.arange(1000, 1020)]))
        await run.send(1, k=[5, 5, 5])
        await window_ending(run, 1)
        assert await scrape(run, "streampipe_stats_n") == {(str(k),): 2 for k in range(1000, 1020)}
        assert await scrape(run, "streampipe_window_rows_left_out") == {("stats",): 1980}
        assert "max_series" in caplog.text
        await run.send(2, k=[6])
        await window_ending(run, 2)
        assert await scrape(run, "streampipe_stats_n") == {("5",): 3}


async def test_a_window_that_no_other_follows_is_withdrawn():
    async with fed({**SINK, "expire": "200ms"}, COUNT) as run:
        await run.send(0, k=[1])
        await run.send(1, k=[1])
        await asyncio.sleep(0.25)
        assert not await scrape(run, "streampipe_stats_n")
        assert (await scrape(run, "streampipe_node_records_out_total"))[("view",)] == 1


@pytest.mark.parametrize(
    ("node", "metrics", "problem"),
    [
        ("stats", {"a-b": COUNT["n"], "aB": COUNT["n"]}, "clashes with stats.a-b"),
        ("stats", {"h": {"type": "distinct", "field": "src"}, "h_lower": COUNT["n"]}, "stats.h\\."),
        ("node", COUNT, "pipeline's own"),
    ],
)
def test_names_that_would_clash_are_refused(node, metrics, problem):
    with pytest.raises(ConfigError, match=problem):
        Pipeline.from_dict(
            {
                "sources": {"wire": {"type": "traffic"}},
                "operators": {node: {"type": "aggregate", "input": "wire", "metrics": metrics}},
                "sinks": {"out": {"type": "prometheus", "input": node}},
            }
        )
