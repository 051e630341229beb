"""Small, mergeable summaries of large streams. They need neither asyncio nor aiostream."""

from streampipe.sketches.distinct import Distinct, DistinctEstimate
from streampipe.sketches.heavy_hitters import HeavyHitters, Hitter
from streampipe.sketches.quantiles import Quantiles
from streampipe.sketches.rank import QuantileEstimate

__all__ = [
    "Distinct",
    "DistinctEstimate",
    "HeavyHitters",
    "Hitter",
    "QuantileEstimate",
    "Quantiles",
]
