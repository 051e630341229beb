"""Runs a pipeline with a live source beside the test that feeds it."""

import asyncio
from contextlib import asynccontextmanager
from typing import Any

from streampipe import Pipeline, sinks
from streampipe.component import Sink, SinkSpec, option
from streampipe.component.options import options
from streampipe.transport.endpoints import host_and_port
from tests.support import assert_balanced, until

COUNT = {"type": "aggregate", "metrics": {"n": {"type": "count"}}}
SHORT_WINDOWS = {**COUNT, "window": {"size": "100ms", "idle": "100ms"}}


@options
class _Opened(SinkSpec):
    """Sinks open after sources, so this one can tell when it is safe to send."""

    event: Any = option("Set on opening.")

    def build(self, context):
        class Signalling(Sink):
            async def open(_):
                self.event.set()

            async def write(_, batch, origin):
                pass

        return Signalling()


class Running:
    def __init__(self, config, output):
        self.rows = []
        self.flowing = asyncio.Event()
        """Clear it to stall the sink, and so the whole pipeline."""
        self.flowing.set()
        self.pipeline = Pipeline.from_dict(config)
        self.pipeline.add_sink("collected", sinks.callback(self._collect), input=output)
        self.task = asyncio.create_task(self.pipeline.run())

    @property
    def node(self):
        """The report on the source."""
        return self.pipeline.report()["nodes"]["in"]

    @property
    def address(self):
        return host_and_port(self.node["gauges"]["address"])

    def column(self, name):
        return [row[name] for row in self.rows]

    async def until(self, condition):
        await until(lambda: self.task.done() or condition())
        if self.task.done():
            self.task.result()
            assert condition()

    async def has(self, count):
        await self.until(lambda: len(self.rows) >= count)

    async def has_window_soon(self):
        """One record has just been sent, and nothing more will be. The limit allows for load."""
        async with asyncio.timeout(8):
            await self.has(1)
        assert self.column("n") == [1]

    async def _collect(self, batch):
        await self.flowing.wait()
        self.rows += batch.to_dicts()


@asynccontextmanager
async def running(source, operator=None, **config):
    """Yields once the source, named "in", is open. On leaving, the run is stopped and drained."""
    config["sources"] = {"in": source}
    if operator:
        config["operators"] = {"step": {**operator, "input": "in"}}
    opened = asyncio.Event()
    run = Running(config, "step" if operator else "in")
    run.pipeline.add_sink("opened", _Opened(event=opened), input="step" if operator else "in")
    try:
        await run.until(opened.is_set)
        yield run
        run.flowing.set()
        run.pipeline.stop()
        assert_balanced(await run.task)
    finally:
        run.task.cancel()
        await asyncio.gather(run.task, return_exceptions=True)
