import asyncio
import json
import signal
import socket
import subprocess
from importlib import import_module

import aiohttp
import numpy as np
import pytest
from playwright.async_api import expect

from streampipe.cli.dashboard_flag import with_dashboard
from streampipe.config.layout import read_config
from streampipe.errors import ConfigError
from tests.service import monitor
from tests.serving import HOSTILE, HOSTILE_SHOWN, Fed, chromium, fed, listening
from tests.support import COMMAND, free_port, until, write_config

dashboard = import_module("streampipe.sinks.views.dashboard")

TOKEN = "0123456789abcdef"
COUNT = {"n": {"type": "count"}}
METRICS = {
    **COUNT,
    "size": {"type": "quantiles", "field": "x", "max_bytes": 1024},
    "shape": {"type": "histogram", "field": "x", "buckets": 4},
    "names": {"type": "top", "field": "name"},
}
expect.set_options(timeout=60_000)


def records(count, name=HOSTILE):
    return {"x": np.random.default_rng(count).normal(100, 10, count), "name": [name] * count}


async def drawn(page, title, condition):
    """Waits until the traces that Plotly holds for a card meet a condition."""
    plot = f"""document.querySelector('[data-title="{title}"] .plot')"""
    await page.wait_for_function(f"() => {{ const t = {plot}?.data; return t && {condition} }}")


async def test_the_page_follows_a_pipeline_through_a_restart():
    port, problems, requests = free_port(), [], []
    sink = {"type": "dashboard", "token": TOKEN}
    async with chromium() as browser:
        page = await browser.new_page(viewport={"width": 1400, "height": 1200})
        page.set_default_timeout(60_000)
        page.on("console", lambda each: each.type == "error" and problems.append(each.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        state = page.locator("#state")

        async with fed(sink, METRICS, port) as run:
            await page.goto(f"{run.url}/?token={TOKEN}")
            await expect(state).to_have_text("Waiting")
            assert page.url == f"{run.url}/"
            await run.send(0, **records(20_000))
            await run.send(1, **records(30_000))
            await drawn(page, "n", "t[0].y.join() == '20000'")
            await run.send(3, **records(10))
            await drawn(page, "n", "t[0].y.join() == '20000,30000'")
            # The median's line lies inside its band, which goes out above it and back below.
            await drawn(
                page,
                "size",
                "((at) => t[at - 1].fill == 'toself' && t[at - 1].y[0] >= t[at].y[0]"
                " && t[at].y[0] >= t[at - 1].y[3])(t.findIndex((each) => each.name == 'p50'))",
            )
            await drawn(page, "shape", "t[0].type == 'bar' && t[0].x.length == 4")
            await expect(page.locator(".entry span").first).to_have_text(HOSTILE_SHOWN)
            await expect(page.locator('[data-node="stats"]')).to_contain_text("50K in")
            await run.send(4, **records(10))  # second 2 was silent, and is drawn as a gap
            await drawn(page, "n", "t[0].y.join() == '20000,30000,,10' && !t[0].connectgaps")
            assert problems == []
            # It dies with no last word, as in a crash.
            view = run.pipeline._run.sinks[0].sink
            connections = view._runner.server.connections
            for site in view._runner.sites:
                await site.stop()
            for connection in connections:
                connection.transport.abort()
            await expect(state).to_have_text("Reconnecting")

        async with fed(sink, METRICS, port, by="name") as run:
            await run.send(7, name=[HOSTILE, HOSTILE, "constructor"], x=[1, 2, 3])
            await run.send(8, **records(5, "__proto__"))
            await drawn(page, "n", "t.map((each) => each.y.join()).join(' ') == '2 1'")
            await expect(page.locator("td").first).to_have_text(HOSTILE_SHOWN)
            await page.locator('[data-title="n"] .plot').hover()
            await expect(page.locator('[data-title="n"] .hoverlayer')).to_contain_text("<img src")
            assert (await page.locator("main img").count(), await page.title()) == (0, "streampipe")
            await page.set_viewport_size({"width": 360, "height": 700})
            await page.wait_for_function("() => document.documentElement.scrollWidth <= 360")
            run.end()
            await run.task
            await expect(state).to_have_text("Ended")
            await drawn(page, "n", "t[0].y.at(-1) == 5")

    assert all(url.startswith(run.url) for url in requests)
    # Chromium itself logs each connection that fails while the server is down.
    assert [each for each in problems if "Failed to load resource: net::ERR_" not in each] == []


async def updates(url):
    async with aiohttp.ClientSession(read_bufsize=1 << 22) as client, client.get(url) as stream:
        async for line in stream.content:
            if line.strip():
                yield json.loads(line.removeprefix(b"data: "))


async def test_a_browser_that_reads_nothing_is_dropped_and_delays_nothing(monkeypatch):
    monkeypatch.setattr(dashboard, "_REFRESH_SECONDS", 0)
    monkeypatch.setattr(dashboard, "_PATIENCE_SECONDS", 1)
    async with fed({"type": "dashboard", "history": 50}, COUNT) as run:
        with socket.socket() as stuck:
            stuck.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            stuck.connect(("127.0.0.1", run.port))
            stuck.sendall(b"GET /events HTTP/1.1\r\nHost: localhost\r\n\r\n")
            await until(lambda: run.node("view")["gauges"]["viewers"] == 1)
            second = 0
            while second <= 60 or run.node("view")["gauges"]["viewers"]:
                await run.send(second := second + 1, x=[1])
        assert run.node("view")["out"] == second - 1
        async for update in updates(f"{run.url}/events"):
            assert len(update["news"]["stats"]["points"]) == 50
            break


async def test_a_page_is_told_when_the_run_fails():
    run = Fed({"type": "dashboard"}, {"total": {"type": "sum", "field": "x"}})
    await listening(run.port, run.task)
    states = []
    async for update in updates(f"{run.url}/events"):
        states.append(update["state"])
        if len(states) == 1:
            await run.send(0, x=["text"])
    assert (states[0], states[-1]) == ("running", "failed")
    assert "numbers are needed" in str((await asyncio.gather(run.task, return_exceptions=True))[0])


async def test_the_page_shows_an_alert_after_a_restart_and_follows_a_reload(tmp_path):
    port, problems = free_port(), []
    operators = {
        "big": {"type": "filter", "input": "wire", "where": "v > 0"},
        "stats": {"type": "aggregate", "input": "big", "window": {"count": 2}, "metrics": COUNT},
        "hot": {"type": "alert", "input": "stats", "when": "n > 1"},
    }
    async with monitor("hot", operators=operators, checkpoint={"path": tmp_path}) as run:
        await run.send(0, 3, v=0)
        await run.send(0, 2, v=1)
    run.config["sinks"] = {"page": {"type": "dashboard", "input": "hot", "listen": port}}
    async with chromium() as browser, monitor("hot", **run.config) as run:
        page = await browser.new_page()
        page.on("pageerror", lambda error: problems.append(str(error)))
        await page.goto(f"http://127.0.0.1:{port}/")
        await expect(page.locator('[data-node="hot"]')).to_contain_text("1 firing")
        await expect(page.locator('[data-title="records"]')).to_contain_text("firing")
        await expect(page.locator('[data-node="big"]')).to_contain_text("left out 3 filtered")
        await expect(page.locator('[data-node="big"] .bad')).to_have_count(0)
        operators["more"] = operators["stats"]
        await run.reload()
        await expect(page.locator('[data-node="more"]')).to_contain_text("aggregate")
        await expect(page.locator('[data-title="records"]')).to_contain_text("firing")
    assert (problems, run.rows["hot"]) == ([], [])


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(dashboard, "find_spec", lambda name: None)
    with pytest.raises(ConfigError, match=r"\[dashboard\] extra"):
        with_dashboard(read_config({"sources": {"wire": {"type": "traffic"}}}), 0).new_run()


def test_the_flag_shows_results_in_their_final_form_and_alerts():
    stats = {"type": "aggregate", "input": "ordered", "window": "1s", "metrics": COUNT}
    operators = {
        "ordered": {"type": "reorder", "input": "wire"},
        "stats": stats,
        "dashboard": stats,
        "more": {"type": "derive", "input": "stats", "fields": {"twice": "2 * n"}},
        "busy": {"type": "alert", "input": "more", "when": "n > 5"},
    }
    config = read_config({"sources": {"wire": {"type": "traffic"}}, "operators": operators})
    added = with_dashboard(config, None).graph.nodes["dashboard_"]
    assert set(added.inputs) == {"dashboard", "more", "busy"}


async def test_the_flag_serves_a_finished_run_until_ctrl_c(tmp_path):
    port, report, out = free_port(), tmp_path / "report.json", tmp_path / "out.jsonl"
    config = {
        "sources": {"wire": {"type": "traffic", "packets": 1000}},
        "operators": {"stats": {"type": "aggregate", "input": "wire", "metrics": COUNT}},
        "sinks": {"out": {"type": "jsonl", "input": "stats", "path": out}},
    }
    arguments = ["run", write_config(tmp_path, config), "--report", report, "--dashboard"]
    process = await asyncio.create_subprocess_exec(
        *COMMAND, *arguments, f"--dashboard-port={port}", stderr=subprocess.PIPE
    )
    try:
        await process.stderr.readuntil(b"until Ctrl-C")
        assert json.loads(out.read_text()) == {"n": 1000}
        async for update in updates(f"http://127.0.0.1:{port}/events"):
            assert update["state"] == "ended"
            assert update["news"]["stats"]["points"][0]["charts"][0][1][0][1][0] == 1000
            if process.returncode is None:
                process.send_signal(signal.SIGINT)
            break
        assert await asyncio.wait_for(process.wait(), 30) == 0
    finally:
        if process.returncode is None:
            process.kill()
    assert json.loads(report.read_text())["interrupted"] is False
