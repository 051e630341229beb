import math

import numpy as np
import pytest

from streampipe import Batch, ConfigError
from streampipe.sources.generators.numbers import numbers


async def made(count, **options):
    async with numbers(count, **options).stream() as batches:
        return Batch.concat([batch async for batch in batches])


@pytest.mark.parametrize(
    ("options", "median"),
    [
        ({"distribution": "uniform", "location": 10, "scale": 4}, 12),
        ({"distribution": "normal", "location": 5}, 5),
        ({"distribution": "lognormal", "scale": 20}, 20),
        ({"distribution": "exponential"}, math.log(2)),
        ({"distribution": "pareto", "shape": 2}, math.sqrt(2)),
        ({"distribution": "zipf"}, 1),
        ({"distribution": "ranks"}, 25_000),
    ],
)
async def test_every_order_has_the_same_values(options, median):
    values = (await made(50_000, **options))["value"].values
    assert np.median(values) == pytest.approx(median, rel=0.03)
    assert (np.diff(values) < 0).mean() > 0.2
    assert (
        (await made(50_000, order="ascending", **options))["value"].values == np.sort(values)
    ).all()


async def test_orders_and_times():
    batch = await made(5, distribution="ranks", order="zigzag", rate=4)
    assert batch["value"].to_list() == [1, 5, 2, 4, 3]
    assert batch["ts"].to_list()[1] == "2026-01-05T10:00:00.250Z"
    assert (await made(3, distribution="ranks", order="descending"))["value"].to_list() == [3, 2, 1]


def test_too_many_to_sort():
    with pytest.raises(ConfigError, match="can be put in an order"):
        numbers(10**9, order="ascending")
