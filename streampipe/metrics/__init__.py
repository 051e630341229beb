"""What `aggregate` can compute. Each takes its YAML options: `metrics.sum("length")`."""

# ruff: noqa: A004

from typing import TYPE_CHECKING

from streampipe.exports import export_lazily

if TYPE_CHECKING:
    from streampipe.metrics.distinct import DistinctMetric as distinct
    from streampipe.metrics.extremes import Max as max
    from streampipe.metrics.extremes import Min as min
    from streampipe.metrics.histogram import Histogram as histogram
    from streampipe.metrics.moments import Entropy as entropy
    from streampipe.metrics.moments import Moment as moment
    from streampipe.metrics.order import Order as order
    from streampipe.metrics.quantiles import QuantilesMetric as quantiles
    from streampipe.metrics.top import Top as top
    from streampipe.metrics.totals import Count as count
    from streampipe.metrics.totals import Mean as mean
    from streampipe.metrics.totals import Rate as rate
    from streampipe.metrics.totals import Sum as sum

__all__ = [
    "count",
    "distinct",
    "entropy",
    "histogram",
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

export_lazily(
    __name__,
    count="totals.Count",
    distinct="distinct.DistinctMetric",
    entropy="moments.Entropy",
    histogram="histogram.Histogram",
    max="extremes.Max",
    mean="totals.Mean",
    min="extremes.Min",
    moment="moments.Moment",
    order="order.Order",
    quantiles="quantiles.QuantilesMetric",
    rate="totals.Rate",
    sum="totals.Sum",
    top="top.Top",
)
