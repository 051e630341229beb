"""Services report their latency over UDP, and a pipeline gives each one's percentiles a second."""

import asyncio
import json
import random
import socket

from streampipe import Pipeline

TYPICAL_MS = {"cart": 12, "search": 80}
CONFIG = {
    "sources": {"reports": {"type": "udp", "listen": "127.0.0.1:0"}},  # 0 takes any free port
    "operators": {
        "latency": {
            "type": "aggregate",
            "input": "reports",
            "window": "1s",
            "by": ["service"],
            "metrics": {
                "requests": {"type": "count"},
                "ms": {"type": "quantiles", "field": "ms", "q": [0.5, 0.99]},
            },
        }
    },
    "sinks": {"out": {"type": "table", "input": "latency"}},
}


async def report_latencies(pipeline: Pipeline) -> None:
    address = None
    while not address:
        await asyncio.sleep(0.01)
        address = pipeline.report()["nodes"]["reports"]["gauges"].get("address")
    host, port = address.split(":")
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for _ in range(200):
            for service in random.choices(list(TYPICAL_MS), k=20):
                ms = round(TYPICAL_MS[service] * random.lognormvariate(0, 0.5), 1)
                datagram = json.dumps({"service": service, "ms": ms}).encode()
                sender.sendto(datagram, (host, int(port)))
            await asyncio.sleep(0.01)
    pipeline.stop()


async def main() -> None:
    pipeline = Pipeline.from_dict(CONFIG)
    report, _ = await asyncio.gather(pipeline.run(), report_latencies(pipeline))
    account = report["nodes"]["reports"]
    print(f"read {account['out']:,} records and dropped {sum(account['dropped'].values()):,}")


if __name__ == "__main__":
    asyncio.run(main())
