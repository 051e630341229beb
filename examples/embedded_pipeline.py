"""Top talkers in each second of made-up traffic, inside a program's own event loop."""

import asyncio

from streampipe import metrics, operators, sources


async def main() -> None:
    results = (
        sources.traffic(packets=300_000, rate=100_000)
        | operators.reorder.pipe(by="ts", t=1024)
        | operators.filter.pipe("proto == tcp and dst_port in [80, 443]")
        | operators.aggregate.pipe(
            window="1s", metrics={"talkers": metrics.top("src", weight="length", k=1)}
        )
    )
    async with results.stream() as batches:
        async for batch in batches:
            for row in batch.to_dicts():
                (loudest,) = row["talkers"]
                bounds = f"{loudest['lower']:,} to {loudest['upper']:,}"
                print(f"{row['window_start']}  {loudest['key']} sent {bounds} bytes")
    print("filtered out:", results.report()["nodes"]["filter"]["dropped"]["filtered"])


asyncio.run(main())
