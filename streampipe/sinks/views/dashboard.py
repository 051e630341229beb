"""The `dashboard` sink."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streampipe.batch import Batch, Schema
from streampipe.component import Context, Sink, component, option
from streampipe.errors import ConfigError, OptionError, StreampipeError, printable
from streampipe.output.figures import holds_results
from streampipe.sinks.views.feeds import RecordFeed, ResultFeed
from streampipe.sinks.views.server import Route, Served, ServedSpec, plain
from streampipe.transport.endpoints import Endpoint
from streampipe.transport.threads import in_thread

if TYPE_CHECKING:
    from aiohttp import web

MAX_VIEWERS = 32
_REFRESH_SECONDS = 1.0
_PATIENCE_SECONDS = 30  # with a browser that reads nothing
_PAGE = Path(__file__).parent / "page"
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    # Plotly sets styles inline. No script runs but our own, and nothing is fetched from elsewhere.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


@component("dashboard")
class Dashboard(ServedSpec):
    """Serves one live page, with charts of each input's results and the state of every node.

    If the pipeline has a `history` sink, the page explores its past too.
    It needs the `dashboard` extra, and a `token` on any address but loopback.
    """

    listen: Endpoint = option("The address and port.", default="127.0.0.1:8050", kw_only=False)
    title: str = option("The page's heading.", default="streampipe", max_length=200)
    history: int = option("How many windows the charts keep.", default=300, ge=1, le=10_000)

    def check(self) -> None:
        super().check()
        if self.token is None and not self.on_loopback:
            problem = "other machines can reach this address, so the dashboard needs a token"
            raise OptionError("listen", f'{problem}. Add token: "${{NAME}}".')

    def build(self, context: Context) -> Sink:
        return DashboardServer(self, context)


class DashboardServer(Served):
    """Each browser has a task that sends what is new, so a slow one only gets fewer updates."""

    def __init__(self, options: Dashboard, context: Context) -> None:
        files = {f"/{path.name}": path for path in _PAGE.iterdir() if path.suffix in _TYPES}
        files = {"/": files.pop("/index.html"), **files, "/plotly.js": _plotly_script()}
        routes: dict[str, Route] = {url: partial(_file, path) for url, path in files.items()}
        routes |= {"/history": self._past, "/explain": self._past}
        super().__init__(options, context, routes | {"/events": self._stream})
        self._readers, self._reading = 0, asyncio.Lock()
        self._options = options
        self._feeds: dict[str, ResultFeed | RecordFeed] = {}
        self._schemas: Mapping[str, Schema] = {}
        self._layout = 0
        self._follow_inputs()
        self._viewers: set[asyncio.Event] = set()
        self._closing = False

    async def write(self, batch: Batch, origin: str) -> None:
        self._feeds[origin].add(batch)

    def recall(self, batch: Batch, origin: str) -> None:
        if not self._feeds[origin].version:
            self._feeds[origin].add(batch)

    async def reload(self) -> None:
        """Open pages connect again, and draw the new graph."""
        self._follow_inputs()
        self._layout += 1
        self._wake_viewers()

    async def finish(self) -> None:
        self._wake_viewers()
        await super().finish()

    async def stop_serving(self) -> None:
        """Every open page gets the last word first."""
        self._closing = True
        self._wake_viewers()
        await super().stop_serving()

    def gauges(self) -> dict[str, Any]:
        return {"viewers": len(self._viewers)}

    def _follow_inputs(self) -> None:
        """An input whose columns are as they were keeps its history."""
        inputs, history = self._context.inputs, self._options.history
        kept = {n: feed for n, feed in self._feeds.items() if inputs.get(n) == self._schemas[n]}
        self._schemas, self._feeds = (
            inputs,
            {
                name: kept.get(name)
                or (ResultFeed(schema, history) if holds_results(schema) else RecordFeed())
                for name, schema in inputs.items()
            },
        )

    def _nodes(self) -> list[str]:
        return list(self._context.status().get("nodes", {}))

    def _wake_viewers(self) -> None:
        for wake in self._viewers:
            wake.set()

    def _histories(self) -> dict[str, str]:
        """The file of each history sink in the pipeline. No request can name another."""
        nodes = self._context.status().get("nodes", {})
        return {
            n: node["gauges"]["history"] for n, node in nodes.items() if node["type"] == "history"
        }

    async def _past(self, request: web.BaseRequest) -> web.StreamResponse:
        """One is worked out at a time, in a thread, so that pages cannot starve the pipeline."""
        from aiohttp import web

        from streampipe.sinks.views import past

        histories = self._histories()
        if not (path := histories.get(request.query.get("node") or next(iter(histories), ""))):
            return plain(404, "The pipeline has no such history sink.")
        if self._readers >= MAX_VIEWERS:
            return plain(503, "Too many questions are waiting. Try again.")
        answer = past.charts if request.path == "/history" else past.explanation
        self._readers += 1
        try:
            async with self._reading:
                found = await in_thread(partial(answer, path, dict(request.query)))
        except StreampipeError as error:
            found = {"problem": printable(str(error)).replace(path, "The history")}
        finally:
            self._readers -= 1
        return web.Response(body=_json(found), content_type="application/json", headers=_HEADERS)

    async def _stream(self, request: web.BaseRequest) -> web.StreamResponse:
        from aiohttp import web

        if len(self._viewers) >= MAX_VIEWERS:
            return plain(503, f"At most {MAX_VIEWERS} pages can be open at once.")
        headers = {"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        response = web.StreamResponse(headers=_HEADERS | headers)
        sent, layout = dict.fromkeys(self._feeds, 0), (self._layout, self._nodes())
        self._viewers.add(wake := asyncio.Event())
        try:
            await response.prepare(request)
            while request.method == "GET" and layout == (self._layout, self._nodes()):
                wake.clear()
                is_last = self._closing
                async with asyncio.timeout(_PATIENCE_SECONDS):
                    await response.write(b"data: %b\n\n" % self._update(sent))
                if is_last:
                    break
                with suppress(TimeoutError):
                    await asyncio.wait_for(wake.wait(), _REFRESH_SECONDS)
        except (ConnectionError, TimeoutError):
            if request.transport:
                request.transport.abort()
        finally:
            self._viewers.discard(wake)
        return response

    def _update(self, sent: dict[str, int]) -> bytes:
        """What a page lacks. `sent` is the version that it has of each feed, and is moved on."""
        news = {}
        for name, feed in self._feeds.items():
            feed.settle(now=self.ended)
            if feed.version > sent[name]:
                news[name], sent[name] = feed.since(sent[name]), feed.version
        report = self._context.status()
        ending = "stopped" if report.get("interrupted") else "ended"
        update = {
            "title": self._options.title,
            "history": self._options.history,
            "state": ending if self.ended else "failed" if self._closing else "running",
            "clock": time.monotonic(),
            "nodes": list(report.get("nodes", {}).items()),  # an object would lose their order
            "inputs": list(self._feeds),
            "past": next(iter(self._histories()), None),
            "news": news,
        }
        return _json(update)


def _json(value: Any) -> bytes:
    import orjson

    return orjson.dumps(value, default=str, option=orjson.OPT_SERIALIZE_NUMPY)


async def _file(path: Path, request: web.BaseRequest) -> web.StreamResponse:
    from aiohttp import web

    content_type = f"{_TYPES[path.suffix]}; charset=utf-8"
    return web.FileResponse(path, headers=_HEADERS | {"Content-Type": content_type})


def _plotly_script() -> Path:
    """The script that the plotly package ships, found without the cost of importing it."""
    package = find_spec("plotly")
    if package and package.origin:
        script = Path(package.origin).parent / "package_data" / "plotly.min.js"
        if script.is_file():
            return script
    raise ConfigError("the dashboard needs plotly: install streampipe with its [dashboard] extra")
