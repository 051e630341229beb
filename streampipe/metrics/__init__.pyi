# ruff: noqa: A001

from streampipe.metrics import (
    buckets,
    cardinality,
    extremes,
    heavy_hitters,
    moments,
    networks,
    percentiles,
    stream_order,
    totals,
)

count = totals.Count
distinct = cardinality.DistinctMetric
entropy = moments.Entropy
histogram = buckets.Histogram
max = extremes.Max
mean = totals.Mean
min = extremes.Min
moment = moments.Moment
order = stream_order.Order
prefixes = networks.Prefixes
quantiles = percentiles.QuantilesMetric
rate = totals.Rate
sum = totals.Sum
top = heavy_hitters.Top
