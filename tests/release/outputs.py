"""The facts that only a run shows: the keys of rows and reports, routes and Prometheus series."""

import asyncio
import json
import socket
import time
from pathlib import Path

import aiohttp
import yaml
from prometheus_client.parser import text_string_to_metric_families

from streampipe import Pipeline
from tests.release.running import command, json_lines, written_rows

_COMMANDS = (
    "summary --json 0.pcap 1.pcap",
    "summary --json 0.log",
    "quantile --json 0.log --field ms --by host",
    "quantile --json 0.log --field ms --exact",
)
# The dashboard's scripts and styles are left out, as what it draws may change freely.
_ROUTES = {
    "prometheus": ("/metrics", "/-/healthy", "/-/ready"),
    "dashboard": ("/", "/events", "/-/healthy", "/-/ready"),
}
_SERVED = ["measured", "unmergeable", "overflowing", "live_sums"]
_JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "text", list: "list"}


def output_facts():
    """The current folder must have the pipeline and its inputs."""
    facts, report = asyncio.run(_serve())
    yield from facts
    for name, rows in written_rows().items():
        yield from _keys(("rows", name), rows)
    for line in _COMMANDS:
        yield from _keys(("rows", line), json_lines(command(line)))
    yield from _keys(("report",), [json.loads(json.dumps(report))])


def _keys(path, values):
    """Every key in any of `values`, at any depth, with the types that it has."""
    types = {_JSON_TYPES.get(type(value), "mapping") for value in values if value is not None}
    yield path, {"types": sorted(types)} if types else {}
    if path[-1] in ("dropped", "noted"):  # their keys depend on the data
        return
    items = [item for value in values for item in (value if isinstance(value, list) else [value])]
    mappings = [item for item in items if isinstance(item, dict)]
    for key in sorted({key for mapping in mappings for key in mapping}):
        yield from _keys((*path, key), [mapping[key] for mapping in mappings if key in mapping])


async def _serve():
    """Run to the end of the files, while a live source keeps the servers up."""
    scraped = asyncio.Event()

    async def live():
        while not scraped.is_set():
            yield {"ts": time.time()}
            await asyncio.sleep(0.02)

    ports = dict(zip(_ROUTES, _free_ports(), strict=True))
    pipeline = Pipeline.from_dict(_config(live(), ports))
    running = asyncio.create_task(pipeline.run())
    try:
        async with asyncio.timeout(120), aiohttp.ClientSession() as client:
            url = f"http://127.0.0.1:{ports['prometheus']}/metrics"
            while not _all_served(text := await _scrape(client, url)) and not running.done():  # noqa: ASYNC110
                await asyncio.sleep(0.05)
            if running.done():
                running.result()
            facts = [*_series(text), *await _routes(client, ports)]
    finally:
        scraped.set()
    return facts, await running


def _config(live, ports):
    config = yaml.safe_load(Path("pipeline.yaml").read_text())
    config["sources"]["live"] = {"type": "records", "items": live, "time": "ts"}
    config["operators"]["live_sums"] = {
        "type": "aggregate",
        "input": "live",
        "window": "100ms",
        "metrics": {"count": {"type": "count"}},
    }
    for sink, port in ports.items():
        config["sinks"][sink] = {"type": sink, "input": _SERVED, "listen": f"127.0.0.1:{port}"}
    config["sinks"]["prometheus"]["expire"] = "1h"
    return config


def _free_ports():
    with socket.socket() as first, socket.socket() as second:
        for probe in (first, second):
            probe.bind(("127.0.0.1", 0))
        return first.getsockname()[1], second.getsockname()[1]


async def _scrape(client, url):
    try:
        async with client.get(url) as response:
            response.raise_for_status()
            return await response.text()
    except aiohttp.ClientConnectorError:  # it is not listening yet
        return ""


def _all_served(text):
    return all(f'streampipe_window_rows{{node="{name}"}}' in text for name in _SERVED)


def _series(text):
    for family in text_string_to_metric_families(text):
        for name in {sample.name for sample in family.samples}:
            labels = {
                label for each in family.samples if each.name == name for label in each.labels
            }
            yield ("prometheus", name), {"type": family.type, "labels": sorted(labels)}


async def _routes(client, ports):
    facts = []
    for sink, routes in _ROUTES.items():
        for route in routes:
            async with client.get(f"http://127.0.0.1:{ports[sink]}{route}") as response:
                if response.status == 200:
                    facts.append((("route", sink, route), {"type": response.content_type}))
    return facts
