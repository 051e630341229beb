"""An ASGI middleware that reports each route's p99 latency, with bounds, every second.

It needs `starlette` and `uvicorn`. The middleware works under FastAPI too.
"""

import asyncio
import random
import socket
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import uvicorn
from aiohttp import ClientSession
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from streampipe import Batch, metrics, operators, sinks
from streampipe.sources import Inbox


class Latency:
    """Puts a record in `inbox` for each request. That never waits."""

    def __init__(self, app: ASGIApp, inbox: Inbox) -> None:
        self.app, self.inbox = app, inbox

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        began = time.perf_counter()
        try:
            await self.app(scope, receive, send)
        finally:
            if scope["type"] == "http":
                # By route, not by path, so that a client cannot make keys without limit.
                route = getattr(scope.get("route"), "path", "unmatched")
                self.inbox.put({"route": route, "ms": (time.perf_counter() - began) * 1000})


def show(windows: Batch) -> None:
    for row in windows.to_dicts():
        (p99,) = row["ms"]
        bounds = f"{p99['value']:.1f} ms [{p99['lower']:.1f}..{p99['upper']:.1f}]"
        print(f"{row['window_start']}  {row['route']}  {row['requests']} requests, p99 {bounds}")


requests = Inbox()


@asynccontextmanager
async def reporting(app: Starlette) -> AsyncIterator[None]:
    windows = requests | operators.aggregate.pipe(
        window="1s",
        by="route",
        metrics={"requests": metrics.count(), "ms": metrics.quantiles("ms", q=[0.99])},
    )
    task = asyncio.create_task(windows.into(sinks.callback(show)))
    yield
    windows.stop()
    await task


async def item(request: Request) -> PlainTextResponse:
    await asyncio.sleep(0.005 + random.expovariate(500))
    return PlainTextResponse(request.path_params["id"])


app = Starlette(
    routes=[Route("/items/{id}", item)],
    middleware=[Middleware(Latency, inbox=requests)],
    lifespan=reporting,
)


async def main() -> None:
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        serving = asyncio.create_task(server.serve([listener]))
        async with ClientSession(f"http://127.0.0.1:{listener.getsockname()[1]}") as client:
            for number in range(200):
                async with client.get(f"/items/{number}" if number % 10 else "/nowhere") as reply:
                    await reply.read()
        server.should_exit = True
        await serving


if __name__ == "__main__":
    asyncio.run(main())
