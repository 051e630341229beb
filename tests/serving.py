"""What the tests of the HTTP sinks share: a pipeline fed by hand, a client, and a browser."""

import asyncio
import shutil
from contextlib import asynccontextmanager

import aiohttp
import pytest

from streampipe import Batch, Pipeline
from tests.support import SECOND, T0, assert_balanced, free_port, until

HOSTILE = '<img src=x onerror="document.title=1">\\ "\n\x1b[2J\u202e</b>'
HOSTILE_SHOWN = '<img src=x onerror="document.title=1">\\ "\\n\\x1b[2J\\u202e</b>'
CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


class Fed:
    """A live source, an aggregate named "stats" with 1 s windows, and the sink under test."""

    def __init__(self, sink, metrics, port=None, **aggregate):
        self.port = port or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._queue = asyncio.Queue()
        self._sent = 0
        stats = {"window": {"size": "1s", "idle": None}, "metrics": metrics, **aggregate}
        self.pipeline = Pipeline.from_dict(
            {
                "sources": {"wire": {"type": "records", "items": self._batches()}},
                "operators": {"stats": {"type": "aggregate", "input": "wire", **stats}},
                "sinks": {"view": {"input": "stats", "listen": self.port, **sink}},
            }
        )
        self.task = asyncio.create_task(self.pipeline.run())

    async def _batches(self):
        while (batch := await self._queue.get()) is not None:
            yield batch

    def node(self, name):
        return self.pipeline.report()["nodes"][name]

    async def send(self, second, **columns):
        """Records in that second, which close the windows before it."""
        batch = Batch(columns)
        self._sent += len(batch)
        self._queue.put_nowait(batch.with_columns({"ts": [T0 + second * SECOND] * len(batch)}))
        await until(
            lambda: self.node("stats")["in"] == self._sent and not self.node("view")["held"]
        )

    def end(self):
        self._queue.put_nowait(None)

    async def get(self, path, method="GET", **headers):
        async with (
            aiohttp.ClientSession() as client,
            client.request(method, self.url + path, headers=headers, allow_redirects=False) as got,
        ):
            return got.status, await got.text(), got.headers


@asynccontextmanager
async def fed(*arguments, **options):
    """Yields once the sink is listening."""
    run = Fed(*arguments, **options)
    try:
        await listening(run.port, run.task)
        yield run
        run.pipeline.stop()
        assert_balanced(await asyncio.wait_for(run.task, 20))
    finally:
        run.task.cancel()
        await asyncio.gather(run.task, return_exceptions=True)


async def listening(port, task=None):
    async with asyncio.timeout(60):
        while True:
            if task and task.done():
                task.result()
            try:
                _, writer = await asyncio.open_connection("127.0.0.1", port)
            except OSError:
                await asyncio.sleep(0.02)
            else:
                writer.close()
                return


async def eventually(probe, seconds=40):
    """The first true answer of an async function."""
    async with asyncio.timeout(seconds):
        while not (answer := await probe()):  # noqa: ASYNC110
            await asyncio.sleep(0.05)
    return answer


@asynccontextmanager
async def chromium():
    from playwright.async_api import async_playwright

    path = tool("chromium")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=path, args=CHROMIUM_FLAGS)
        try:
            yield browser
        finally:
            await browser.close()
