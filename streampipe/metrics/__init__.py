"""What `aggregate` can compute. Each takes its YAML options: `metrics.sum("length")`."""

# ruff: noqa: A001

from streampipe.metrics.distinct import DistinctMetric
from streampipe.metrics.extremes import Max, Min
from streampipe.metrics.moments import Entropy, Moment
from streampipe.metrics.order import Order
from streampipe.metrics.quantiles import QuantilesMetric
from streampipe.metrics.top import Top
from streampipe.metrics.totals import Count, Mean, Rate, Sum

count = Count
distinct = DistinctMetric
entropy = Entropy
max = Max
mean = Mean
min = Min
moment = Moment
order = Order
quantiles = QuantilesMetric
rate = Rate
sum = Sum
top = Top

__all__ = [
    "count",
    "distinct",
    "entropy",
    "max",
    "mean",
    "min",
    "moment",
    "order",
    "quantiles",
    "rate",
    "sum",
    "top",
]
