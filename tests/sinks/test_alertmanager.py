"""Against a real Alertmanager on loopback."""

import asyncio
import subprocess
import time
from contextlib import asynccontextmanager

import aiohttp
import pytest

from streampipe import Batch, Pipeline
from streampipe.batch.times import parse_time
from streampipe.errors import ConfigError
from tests.serving import HOSTILE, HOSTILE_SHOWN, eventually, listening, tool
from tests.sinks.test_webhook import receiving
from tests.support import SECOND, T0, assert_balanced, free_port, until

RESOLVE_TIMEOUT = 1
SETTINGS = """
global: {{resolve_timeout: {timeout}s}}
route: {{receiver: people, group_by: ["..."], group_wait: 0s, group_interval: 200ms}}
receivers: [{{name: people, webhook_configs: [{{url: "{url}", send_resolved: true}}]}}]
"""


class Server:
    def __init__(self, folder, people):
        self._folder, self._people, self._port = folder, people, free_port()
        self.url = f"http://127.0.0.1:{self._port}"
        (folder / "am.yml").write_text(SETTINGS.format(timeout=RESOLVE_TIMEOUT, url=people.url))

    async def start(self):
        self._process = await asyncio.create_subprocess_exec(
            *(tool("prometheus-alertmanager"), "--config.file=am.yml", "--storage.path=data"),
            *(f"--web.listen-address=127.0.0.1:{self._port}", "--cluster.listen-address="),
            cwd=self._folder,
            stderr=subprocess.DEVNULL,
        )
        await listening(self._port)

    async def kill(self):
        if self._process.returncode is None:
            self._process.kill()
        await self._process.wait()

    async def active(self):
        async with (
            aiohttp.ClientSession() as client,
            client.get(f"{self.url}/api/v2/alerts") as got,
        ):
            return await got.json()

    async def has(self, count):
        async def matches():
            alerts = await self.active()
            return len(alerts) == count and [alerts]

        return (await eventually(matches))[0]

    def told(self):
        return [alert for message in self._people.received for alert in message["alerts"]]


@pytest.fixture
async def server(tmp_path):
    async with receiving() as people:
        started = Server(tmp_path, people)
        await started.start()
        yield started
        await started.kill()


def config(items, by="host", **sink):
    metrics = {"ms": {"type": "quantiles", "field": "ms", "q": [0.99]}}
    window = {"size": "1h", "idle": None, "lateness": 0}
    stats = {"type": "aggregate", "input": "in", "window": window, "by": by, "metrics": metrics}
    return {
        "sources": {"in": {"type": "records", "items": items}},
        "operators": {
            "stats": stats,
            "slow": {"type": "alert", "input": "stats", "when": "ms.p99.lower > 200"},
        },
        "sinks": {"pager": {"type": "alertmanager", "input": "slow", "backoff": "10ms", **sink}},
    }


def hour(number, latencies, start=T0):
    times = [start + number * 3600 * SECOND] * len(latencies)
    return Batch({"ts": times, "host": list(latencies), "ms": list(latencies.values())})


@asynccontextmanager
async def monitoring(checkpoint=None, **sink):
    """Yields a function that takes batches."""
    queue = asyncio.Queue()

    async def batches():
        while True:
            yield await queue.get()

    kept = {"checkpoint": {"path": checkpoint}} if checkpoint else {}
    pipeline = Pipeline.from_dict(config(batches(), **sink) | kept)
    task = asyncio.create_task(pipeline.run())
    try:
        yield lambda *batches: [queue.put_nowait(batch) for batch in batches]
        pipeline.stop()
        assert_balanced(await task)
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


async def test_an_alert_outlasts_the_resolve_timeout_and_then_resolves(server):
    labels = {"severity": "page", "first": "{ms.p99}"}
    annotations = {"description": "{host} takes {ms.p99 / 1000:.2f} s"}
    async with monitoring(
        url=server.url, resend="1s", labels=labels, annotations=annotations
    ) as feed:
        feed(hour(0, {"a": 900, "b": 5}), hour(1, {"a": 800, "b": 5}))
        [alert] = await server.has(1)
        first_end = parse_time(alert["endsAt"])
        while time.time_ns() < first_end + RESOLVE_TIMEOUT * SECOND:
            assert [each["status"]["state"] for each in await server.active()] != []
            await asyncio.sleep(0.2)
        assert [each["status"] for each in server.told()] == ["firing"]
        feed(hour(2, {"a": 7, "b": 5}), hour(3, {"a": 7}))
        await until(lambda: len(server.told()) == 2)
        assert await server.active() == []
    fired, resolved = server.told()
    expected = {"alertname": "slow", "host": "a", "severity": "page", "first": "900"}
    assert fired["labels"] == resolved["labels"] == expected
    assert fired["annotations"] == {
        "summary": "ms.p99.lower > 200 for host a",
        "reason": "ms.p99.lower > 200",
        "description": "a takes 0.90 s",
        "ms": "p99 900",
    }
    assert (resolved["status"], resolved["annotations"]["resolution"]) == ("resolved", "cleared")
    times = [parse_time(resolved[name]) for name in ("startsAt", "endsAt")]
    assert times == [T0, T0 + 3 * 3600 * SECOND]


async def test_a_firing_alert_survives_restarts_of_either_side(server, tmp_path):
    sink = {"url": server.url, "checkpoint": tmp_path / "state"}
    async with monitoring(**sink, resend="200ms") as feed:
        feed(hour(0, {"a": 900}), hour(1, {"a": 900}))
        [before] = await server.has(1)
        await server.kill()
        await server.start()
        await server.has(1)
    await server.has(0)  # with no word it expires
    async with monitoring(**sink, resend="200ms") as feed:
        [after] = await server.has(1)
        feed(hour(2, {"a": 7}), hour(3, {"a": 7}))
        await server.has(0)
    for part in ("labels", "annotations", "startsAt"):
        assert after[part] == before[part]


@pytest.mark.parametrize("start", [T0, 4_102_444_800 * SECOND], ids=["past", "future"])
async def test_a_file_leaves_active_just_what_is_firing_at_its_end(server, start):
    hosts = ["", None, HOSTILE, "x" * 400 + "a", "x" * 400 + "b", *map(str, range(100))]
    items = [
        hour(0, dict.fromkeys([*hosts, "cured", "gone"], 900), start),
        hour(1, {**dict.fromkeys(hosts, 900), "cured": 7}, start),
        hour(2, dict.fromkeys(hosts, 900), start),
    ]
    report = await Pipeline.from_dict(config(items, url=f"{server.url}/api/v2/alerts")).run()
    assert_balanced(report)
    assert (report["nodes"]["pager"]["out"], report["nodes"]["pager"]["dropped"]) == (109, {})
    shown = [alert["labels"].get("host") for alert in await server.active()]
    assert len(shown) == len(hosts)
    assert HOSTILE_SHOWN in shown
    assert {"cured", "gone"}.isdisjoint(shown)


async def test_an_alert_that_fired_during_an_outage_arrives_after_it(server, caplog):
    await server.kill()
    async with monitoring(url=server.url, resend="200ms", retries=0) as feed:
        feed(hour(0, {"a": 900}), hour(1, {"a": 900}))
        await until(lambda: "not delivered: the receiver could not be reached" in caplog.text)
        await server.start()
        await server.has(1)


async def test_reloads_hand_over_what_is_firing_and_resolve_what_is_removed(server):
    async def batches():
        yield hour(0, {"a": 900})
        yield hour(1, {"a": 900})
        await asyncio.Event().wait()

    def firing(node):
        return pipeline.report()["nodes"].get(node, {}).get("gauges", {}).get("firing")

    given = config(batches(), url=server.url)
    pager, log = given["sinks"]["pager"], {"type": "callback", "input": "slow", "function": len}
    pipeline = Pipeline.from_dict(given | {"sinks": {"log": log}})
    task = asyncio.create_task(pipeline.run())
    try:
        await until(lambda: firing("slow"))
        await pipeline.reload(given)
        [alert] = await server.has(1)
        edited = {"sinks": {"pager": pager | {"labels": {"team": "edge"}}}}
        await pipeline.reload(given | edited)
        assert firing("pager") == 1
        never = given["operators"]["slow"] | {"when": "ms.p99 > 5000"}
        operators = {"stats": given["operators"]["stats"], "slower": never}
        sinks = {"pager": pager | {"input": "slower"}}
        await pipeline.reload(given | {"operators": operators, "sinks": sinks})
        await server.has(0)
    finally:
        pipeline.stop()
        assert_balanced(await task)
    assert alert["labels"] == {"alertname": "slow", "host": "a"}


async def test_an_alert_whose_resolution_is_filtered_out_does_not_fire_for_ever():
    async def batches():
        for number, latency in enumerate([900, 7, 7]):
            yield hour(number, {"a": latency})
        await until(lambda: receiver.received and ended(receiver.received[-1][0]))

    def ended(alert):
        return parse_time(alert["endsAt"]) <= time.time_ns() and gauges()["firing"] == 0

    def gauges():
        return pipeline.report()["nodes"]["pager"]["gauges"]

    async with receiving() as receiver:
        given = config(batches(), url=receiver.url, input="bad_news", resend="100ms")
        only_firing = {"type": "filter", "input": "slow", "where": 'state == "firing"'}
        given["operators"]["bad_news"] = only_firing
        pipeline = Pipeline.from_dict(given)
        await pipeline.run()
    assert receiver.received[-1][0]["labels"] == {"alertname": "slow", "host": "a"}


@pytest.mark.parametrize(
    ("sink", "expected"),
    [
        ({"input": "stats"}, "takes the events of an alert"),
        ({"labels": {"alertname": "x"}}, "the alert node's name"),
        ({"labels": {"team-name": "x"}}, "labels.team-name: a name has only"),
        ({"annotations": {"text": "{hots}"}}, 'annotations.text: .*Did you mean "host"'),
        ({"resend": 0}, "resend: must be between"),
    ],
)
def test_mistakes_are_named(sink, expected):
    with pytest.raises(ConfigError, match=expected):
        Pipeline.from_dict(config([], url="http://127.0.0.1:1", **sink))
