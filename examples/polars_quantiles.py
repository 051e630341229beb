"""From a Polars frame to each route's quantiles in each minute, and back to a frame."""

import asyncio

import numpy as np
import polars as pl

from streampipe import metrics, operators, sources


def made_up_requests(count: int = 100_000) -> pl.DataFrame:
    """Three minutes of them, in order of time."""
    random = np.random.default_rng(0)
    offsets = np.sort(random.integers(0, 180_000, count)).astype("timedelta64[ms]")
    return pl.DataFrame(
        {
            "ts": np.datetime64("2026-01-05T10:00") + offsets,
            "route": pl.Series(random.choice(["/cart", "/search"], count), dtype=pl.Categorical),
            "ms": random.lognormal(3, 1, count),
        }
    )


async def quantiles_by_minute(requests: pl.DataFrame) -> pl.DataFrame:
    """A row for each window, route and quantile."""
    windows = sources.records(requests) | operators.aggregate.pipe(
        window="1m", by="route", metrics={"ms": metrics.quantiles("ms", q=[0.5, 0.99])}
    )
    async with windows.stream() as batches:
        frames = [pl.DataFrame(batch) async for batch in batches]
    return pl.concat(frames, how="diagonal_relaxed").explode("ms").unnest("ms")


if __name__ == "__main__":
    answers = asyncio.run(quantiles_by_minute(made_up_requests()))
    print(answers.select("window_start", "route", "q", "value", "lower", "upper"))
