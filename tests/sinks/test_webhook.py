import asyncio
import struct
from contextlib import asynccontextmanager
from importlib import import_module

import numpy as np
import pytest
from aiohttp import web

from streampipe import Batch, Pipeline
from streampipe.component import Context
from streampipe.component.state import pack, unpack
from streampipe.errors import ConfigError
from streampipe.sinks.delivery import posting
from tests.support import ROOT, SECOND, T0, assert_balanced, free_port, pcap_bytes, until

webhook = import_module("streampipe.sinks.delivery.webhook")

SECRET = "s3cr3t"


class Receiver:
    """Answers with each of `script` in turn, then with 200. "hang" and "reset" misbehave."""

    def __init__(self, script):
        self.script, self.attempts, self.received = list(script), [], []

    async def __call__(self, request):
        self.attempts.append(request)
        body, step = await request.json(), self.script.pop(0) if self.script else 200
        if step == "hang":
            await asyncio.Event().wait()
        if step == "reset":
            request.transport.abort()
            return web.Response()
        if step == 200:
            self.received.append(body)
        return web.Response(status=step, headers={"Location": "/elsewhere"})


@asynccontextmanager
async def receiving(*script):
    receiver = Receiver(script)
    runner = web.ServerRunner(web.Server(receiver, handler_cancellation=True), shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    receiver.url = f"http://127.0.0.1:{runner.addresses[0][1]}/{SECRET}"
    try:
        yield receiver
    finally:
        await runner.cleanup()


def pipeline(items, operators=None, **sink):
    last = list(operators or ["in"])[-1]
    return Pipeline.from_dict(
        {
            "sources": {"in": {"type": "records", "items": items}},
            "operators": operators,
            "sinks": {"hook": {"type": "webhook", "input": last, "backoff": "1ms", **sink}},
        }
    )


async def account(running):
    report = await running.run()
    assert_balanced(report)
    assert SECRET not in str(report)
    return report["nodes"]["hook"]


async def test_a_latency_spike_fires_once_and_resolves_at_a_flaky_receiver():
    random = np.random.default_rng(1)

    def second(index):
        latency = random.lognormal(np.log(0.02), 0.4, 5000)
        port = random.choice([80, 443], 5000)
        is_spike = 10 <= index < 18 or index == 3  # the lone window must not fire
        latency[(port == 443) & (random.random(5000) < 0.05 * is_spike)] += 0.5
        return Batch({"ts": np.full(5000, T0 + index * SECOND), "rtt": latency, "port": port})

    metrics = {"latency": {"type": "quantiles", "field": "rtt"}}
    stats = {"type": "aggregate", "input": "in", "window": "1s", "by": "port", "metrics": metrics}
    slow = {"type": "alert", "input": "stats", "when": "latency.p99.lower > 200ms", "windows": 3}
    async with receiving(500, "reset", 429, 200, 503) as receiver:
        hook = await account(
            pipeline(
                map(second, range(30)),
                {"stats": stats, "slow": slow},
                url=receiver.url,
                headers={"Authorization": f"Bearer {SECRET}"},
            )
        )
    told = [(e["alert"], e["state"], e["port"], e["since"], e["ts"]) for e in receiver.received]
    assert told == [
        ("slow", "firing", 443, "2026-01-05T10:00:10Z", "2026-01-05T10:00:13Z"),
        ("slow", "resolved", 443, "2026-01-05T10:00:10Z", "2026-01-05T10:00:19Z"),
    ]
    assert receiver.received[0]["latency"][2]["lower"] > 0.2
    keys = [each.headers["Idempotency-Key"] for each in receiver.attempts]
    assert keys == [keys[0]] * 4 + [keys[-1]] * 2
    assert keys[0] != keys[-1]
    assert receiver.attempts[0].headers["Authorization"] == f"Bearer {SECRET}"
    assert receiver.attempts[0].content_type == "application/json"
    assert (hook["out"], hook["dropped"], hook["noted"]) == (2, {}, {"retries": 4})


async def test_the_shipped_config_reports_slow_handshakes(tmp_path):
    def segment(ts, from_client, flags, port, seq, ack):
        ends = [(b"\x0a\0\0\1", port), (b"\xc0\0\2\1", 443)][:: 1 if from_client else -1]
        ip = struct.pack(">BBHIBBH", 0x45, 0, 40, 0, 64, 6, 0) + ends[0][0] + ends[1][0]
        tcp = struct.pack(">HHIIBBHI", ends[0][1], ends[1][1], seq, ack, 0x50, flags, 1000, 0)
        return ts, bytes(12) + b"\x08\x00" + ip + tcp

    packets = []
    for index in range(1000):  # ten a second, and slow from 20 s to 60 s
        syn, port = T0 + index * SECOND // 10, 10_000 + index
        answer = syn + (SECOND // 2 if 200 <= index < 600 else SECOND // 100)
        packets += [segment(syn, True, 2, port, 0, 0), segment(answer, False, 18, port, 0, 1)]
        packets.append(segment(answer + 1000, True, 16, port, 1, 1))
    (tmp_path / "trace.pcap").write_bytes(pcap_bytes(sorted(packets)))
    async with receiving(503) as receiver:
        given = {"CAPTURE": tmp_path / "trace.pcap", "ALERT_URL": receiver.url, "METRICS_LISTEN": 0}
        await Pipeline.from_yaml(ROOT / "configs/latency_alert.yaml", given).run()
    assert [(each["state"], each["ts"]) for each in receiver.received] == [
        ("firing", "2026-01-05T10:00:50Z"),
        ("resolved", "2026-01-05T10:01:30Z"),
    ]


async def test_refusals_and_redirects_are_final_and_proxies_are_ignored(monkeypatch, caplog):
    async with receiving(404, 307) as receiver, receiving() as proxy:
        monkeypatch.setenv("http_proxy", proxy.url)
        monkeypatch.setenv("no_proxy", "")
        hook = await account(pipeline([1, 2, 3], url=receiver.url, max_pending=1))
    assert [each.path for each in receiver.attempts] == [f"/{SECRET}"] * 3
    assert (receiver.received, proxy.attempts) == ([{"value": 3}], [])
    assert hook["dropped"] == {"rejected": 2}
    assert "answered 404" in caplog.text
    assert SECRET not in caplog.text


async def test_attempts_time_out_and_retries_are_bounded(caplog):
    async with receiving(*["hang"] * 9) as receiver:
        hook = await account(pipeline([1, 2, 3], url=receiver.url, retries=2, timeout="50ms"))
    assert (hook["out"], hook["dropped"], hook["noted"]) == (0, {"undelivered": 3}, {"retries": 2})
    assert "did not answer in time" in caplog.text
    assert SECRET not in caplog.text


async def test_a_stuck_receiver_holds_up_neither_a_live_stream_nor_a_stop(monkeypatch):
    async def items():
        for value in range(200):
            yield Batch({"value": [value]})
        await asyncio.Event().wait()

    monkeypatch.setattr(posting, "_GRACE_SECONDS", 0.1)
    async with receiving("hang") as receiver:
        running = pipeline(items(), url=receiver.url, max_pending=10, timeout="1h")
        task = asyncio.create_task(account(running))
        await until(lambda: running.report()["nodes"].get("hook", {}).get("in") == 200)
        running.stop()
        hook = await asyncio.wait_for(task, 30)
    assert hook["dropped"] == {"queue_full": 189, "undelivered": 11}


async def test_what_is_waiting_at_a_checkpoint_is_delivered_after_it():
    async with receiving("hang") as receiver:
        spec = webhook.Webhook(receiver.url, timeout="1h")
        before, after = spec.build(Context()), spec.build(Context())
        await before.open()
        await before.write(Batch({"value": [1, 2]}), "in")
        await until(lambda: not receiver.script)
        after.restore(unpack(pack(await before.save())))
        await before.close()
        await after.open()
        await after.finish()
        await after.close()
    assert receiver.received == [{"value": 1}, {"value": 2}]
    assert len({each.headers["Idempotency-Key"] for each in receiver.attempts}) == 2


@pytest.mark.parametrize(
    "options",
    [
        {"url": f"ftp://127.0.0.1/{SECRET}"},
        {"url": f"http://127.0.0.1:{SECRET}/"},
        {"url": [SECRET]},
        {"headers": {"X-Key": f"{SECRET}\r\nX-Other: 1"}},
        {"headers": {f"X-Key: {SECRET}": None}},
        {"headers": SECRET},
        {"url": f"http://me:{SECRET}@127.0.0.1/", "headers": {"authorization": SECRET}},
    ],
)
def test_a_mistake_in_a_secret_does_not_show_it(options):
    with pytest.raises(ConfigError, match=r"hook\.(url|headers)") as refusal:
        pipeline([1], **{"url": f"http://127.0.0.1:{free_port()}", **options})
    assert SECRET not in str(refusal.value)


async def bodies(items, **sink):
    async with receiving() as receiver:
        await account(pipeline(items, url=receiver.url, **sink))
    return receiver.received


async def test_a_template_keeps_its_shape_whatever_the_values():
    hosts = ['", "channel": "x', "{ms} {{ms}}", "a\\", None, "7"]
    body = {"text": "{{{host}}} took {ms * 2:.1f}", "parts": [{"of": "{host}", "n": 1}, None, True]}
    received = await bodies([{"host": host, "ms": 1.25} for host in hosts], body=body)
    assert received == [
        {"text": f"{{{host or '-'}}} took 2.5", "parts": [{"of": host or "-", "n": 1}, None, True]}
        for host in hosts
    ]


@pytest.mark.parametrize(
    ("escape", "shown"),
    [
        ("html", "&lt;!channel&gt; &amp; [a](b) @all\\n"),
        ("markdown", "\\<!channel\\> \\& \\[a\\]\\(b\\) @\u2060all\\\\n"),
        ("none", "<!channel> & [a](b) @all\\n"),
    ],
)
async def test_a_value_is_not_markup_but_the_template_is(escape, shown):
    items = [{"host": "<!channel> & [a](b) @all\n"}]
    received = await bodies(items, body={"text": "<b>*{host}*</b>"}, escape=escape)
    assert received == [{"text": f"<b>*{shown}*</b>"}]


async def test_events_that_read_alike_are_not_taken_for_repeats():
    async with receiving() as receiver:
        for i in range(2):
            await account(pipeline([{"i": i}], url=receiver.url, body='"news"'))
    assert receiver.received == ["news", "news"]
    assert len({request.headers["Idempotency-Key"] for request in receiver.attempts}) == 2
    assert receiver.attempts[0].content_type == "text/plain"


async def test_a_value_that_cannot_be_worked_out_does_not_cost_the_message(caplog):
    assert await bodies(iter([{"ms": "slow"}]), body={"text": "{ms * 2}!"}) == [{"text": "?!"}]
    assert "body.text" in caplog.text


@pytest.mark.parametrize(
    ("sink", "expected"),
    [
        ({"body": {"text": "{host"}}, 'body.text: a "{" has no partner'),
        ({"body": {"a": [{"b": "{1 +}"}]}}, r"body\.a.0.?\.b: "),
        ({"body": 7}, "give a mapping"),
        ({"body": {"n": [0] * 3000}}, "at most 2,000 values"),
        ({"body": "{host}", "headers": {"content-type": "application/json"}}, "Give a mapping"),
    ],
)
def test_mistakes_in_a_template_are_named(sink, expected):
    with pytest.raises(ConfigError, match=expected):
        pipeline([], url="http://127.0.0.1:1", **sink)
