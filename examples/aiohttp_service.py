"""A web service that measures its own latency, and serves the percentiles with their bounds."""

import asyncio
import random
import time
from collections import defaultdict
from dataclasses import asdict

from aiohttp import ClientSession, web
from aiohttp.typedefs import Handler

from streampipe.sketches import Quantiles

TARGETS = (0.5, 0.99)
latency: defaultdict[str, Quantiles] = defaultdict(lambda: Quantiles(TARGETS))


@web.middleware
async def measure(request: web.Request, handler: Handler) -> web.StreamResponse:
    began = time.perf_counter()
    try:
        return await handler(request)
    finally:
        # By route, not by path, so that a client cannot make sketches without limit.
        route = request.match_info.route.resource
        latency[route.canonical if route else "unmatched"].update(time.perf_counter() - began)


async def work(request: web.Request) -> web.Response:
    await asyncio.sleep(random.expovariate(500))
    return web.Response(text="done")


async def percentiles(request: web.Request) -> web.Response:
    answers = {
        route: [asdict(sketch.quantile(q)) for q in TARGETS] for route, sketch in latency.items()
    }
    return web.json_response(answers)


async def main() -> None:
    app = web.Application(middlewares=[measure])
    app.add_routes([web.get("/work", work), web.get("/latency", percentiles)])
    runner = web.AppRunner(app)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    async with ClientSession(f"http://127.0.0.1:{runner.addresses[0][1]}") as client:
        for _ in range(200):
            await (await client.get("/work")).read()
        print(await (await client.get("/latency")).json())
    await runner.cleanup()


asyncio.run(main())
