"""The `prometheus` sink."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from streampipe.batch import Batch, Schema
from streampipe.component import Context, Duration, Sink, component, option, seconds
from streampipe.errors import OptionError
from streampipe.output.figures import holds_results, result_columns
from streampipe.sinks.views import exposition
from streampipe.sinks.views.server import Served, ServedSpec
from streampipe.sinks.views.windows import Window, WindowAssembler
from streampipe.transport.endpoints import Endpoint
from streampipe.transport.threads import in_thread

if TYPE_CHECKING:
    from aiohttp import web

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_STALE_WINDOWS, _STALE_SLACK_SECONDS = 3, 2


@component("prometheus")
class Prometheus(ServedSpec):
    """Serves each input's latest window, and the pipeline's own counters, at `/metrics`.

    A result is the series `streampipe_NODE_COLUMN`, with `_lower` and `_upper` for its bounds and
    its keys as labels. `/-/healthy` and `/-/ready` are for probes.
    """

    listen: Endpoint = option("The address and port.", default="127.0.0.1:9464", kw_only=False)
    max_series: int = option(
        "The most series of results, shared evenly by the inputs. The heaviest rows are kept.",
        default=10_000,
        ge=1,
        le=1_000_000,
    )
    expire: Duration | None = option(
        "On a live stream, how long a window is served if no other follows. "
        "By default three windows of time and two seconds.",
        default=None,
    )

    def check_inputs(self, inputs: Mapping[str, Schema]) -> None:
        owners: dict[str, str] = {}
        for origin, schema in inputs.items():
            if not holds_results(schema):
                continue
            if len({exposition.label_name(key) for key in schema.keys}) < len(schema.keys):
                raise OptionError("input", f'two keys of "{origin}" give one label. Rename one.')
            for column, kind in result_columns(schema).items():
                bounded = kind.dtype == object
                for part in ((), ("lower",), ("upper",)) if bounded else ((),):
                    name = exposition.series_name(origin, column, *part)
                    owner = f"{origin}.{column}"
                    own = name.startswith(exposition.OWN_PREFIXES)
                    other = "the pipeline's own series" if own else owners.setdefault(name, owner)
                    if other != owner:
                        problem = f"{owner} would be {name}, which clashes with {other}"
                        raise OptionError("input", f"{problem}. Rename the node or the metric.")

    def build(self, context: Context) -> Sink:
        return Exporter(self, context)


class Exporter(Served):
    """A window becomes text when it is first scraped, so one that nobody asks for costs nothing."""

    def __init__(self, options: Prometheus, context: Context) -> None:
        from prometheus_client import ProcessCollector

        super().__init__(options, context, {"/metrics": self._scrape})
        self._expire = None if options.expire is None else seconds(options.expire)
        self._process = ProcessCollector(registry=None)
        self._max_series = options.max_series
        self._latest: dict[str, Window] = {}
        self._schemas: dict[str, Schema] = {}
        self._gatherers: dict[str, WindowAssembler] = {}
        self._rendered: dict[str, tuple[Window, bytes, int]] = {}
        self._one_scrape = asyncio.Lock()
        self._scrapes = 0
        self._follow_inputs()

    async def reload(self) -> None:
        async with self._one_scrape:
            self._follow_inputs()

    def _follow_inputs(self) -> None:
        """An input whose columns are as they were keeps its latest window."""
        inputs = self._context.inputs.items()
        schemas = {name: schema for name, schema in inputs if holds_results(schema)}
        for name, assembler in self._gatherers.items():
            assembler.settle(now=True)
            if schemas.get(name) != self._schemas[name]:
                self._latest.pop(name, None)
        self._rendered.clear()
        self._schemas, self._share = schemas, max(1, self._max_series // max(1, len(schemas)))
        self._gatherers = {
            name: WindowAssembler(schema, self._share, partial(self._latest.__setitem__, name))
            for name, schema in schemas.items()
        }

    async def write(self, batch: Batch, origin: str) -> None:
        if assembler := self._gatherers.get(origin):
            assembler.add(batch)
        else:
            message = f'"{origin}" gives records, not results, so only its counters are served'
            self._context.warn(message, once=True)

    def gauges(self) -> dict[str, Any]:
        return {"scrapes": self._scrapes}

    async def _scrape(self, request: web.BaseRequest) -> web.Response:
        from aiohttp import web
        from prometheus_client import generate_latest

        families, texts = exposition.Families(), []
        async with self._one_scrape:
            self._scrapes += 1
            for assembler in self._gatherers.values():
                assembler.settle(now=self.ended)
            for origin, window in list(self._latest.items()):
                if not self._is_stale(window):
                    text, shown = await self._render(origin, window)
                    exposition.add_window_facts(families, origin, window, shown)
                    texts.append(text)
        status = self._context.status()
        exposition.add_nodes(families, status.get("nodes", {}), self._context.live)
        exposition.add_reloads(families, status.get("reloads", {}))
        body = b"".join([*texts, families.text(), generate_latest(self._process)])
        return web.Response(body=body, headers={"Content-Type": _CONTENT_TYPE})

    def _is_stale(self, window: Window) -> bool:
        """Empty windows give no rows, so without this the last busy one would stay for ever."""
        if self.ended or not self._context.live:
            return False
        age = time.monotonic() - window.arrived
        if self._expire is not None:
            return age > self._expire
        start, end = window.time("window_start"), window.time("window_end")
        if start is None or end is None or "window_index" in window.rows:
            return False
        return age > _STALE_WINDOWS * (end - start) + _STALE_SLACK_SECONDS

    async def _render(self, origin: str, window: Window) -> tuple[bytes, int]:
        if origin not in self._rendered or self._rendered[origin][0] is not window:
            schema = self._schemas[origin]
            render = partial(exposition.window_text, origin, schema, window, self._share)
            # Thousands of series take long enough for a live source to overflow meanwhile.
            text, shown = await in_thread(render) if len(window.rows) > 16 else render()
            self._rendered[origin] = window, text, shown
            if shown < window.total_rows:
                message = f'some rows of "{origin}" do not fit in max_series, and are left out'
                self._context.warn(message, once=True)
        return self._rendered[origin][1:]
