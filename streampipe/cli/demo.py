from argparse import ArgumentParser

from streampipe.cli.arguments import between


def define(parser: ArgumentParser) -> None:
    parser.add_argument("--port", type=between(0, 65535), default=8050, help="By default, 8050.")


def demo(port: int) -> None:
    """Show a made-up incident on the dashboard, with its history and its explanation."""
    import asyncio
    import time
    from collections.abc import AsyncIterator
    from contextlib import asynccontextmanager
    from tempfile import TemporaryDirectory

    from streampipe.batch.times import SECOND, time_text
    from streampipe.cli.dashboard_flag import serving_until_signal
    from streampipe.cli.runner import run_pipeline
    from streampipe.config.layout import read_config
    from streampipe.sinks.views.dashboard import DashboardServer
    from streampipe.sources.generators import incident

    start = (int(time.time()) // 60 * 60 - incident.SECONDS) * SECOND
    flood = "/".join(time_text(start + second * SECOND) for second in incident.FLOOD)

    @asynccontextmanager
    async def invitation(signalled: asyncio.Event) -> AsyncIterator[None]:
        async with serving_until_signal(run)(signalled):
            yield
            [url] = (each.sink.url for each in run.sinks if isinstance(each.sink, DashboardServer))
            print(
                f"An hour of made-up traffic has a flood in it. See {url}/#explain={flood}",
                flush=True,
            )

    metrics = {
        "requests_a_second": {"type": "rate"},
        "latency_ms": {"type": "quantiles", "field": "ms"},
        "networks": {"type": "prefixes", "field": "src"},
    }
    stats = {"type": "aggregate", "input": "made_up", "window": "20s", "by": "service"}
    with TemporaryDirectory() as folder:
        run = read_config(
            {
                "sources": {"made_up": {"type": "records", "items": incident.requests(start)}},
                "operators": {"stats": stats | {"metrics": metrics}},
                "sinks": {
                    "kept": {"type": "history", "input": "stats", "path": f"{folder}/history.db"},
                    "page": {"type": "dashboard", "input": "stats", "listen": port},
                },
            }
        ).new_run()
        run_pipeline(run, companion=invitation)
