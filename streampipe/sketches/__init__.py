"""Small, mergeable summaries of large streams. They need neither asyncio nor aiostream."""

from typing import TYPE_CHECKING

from streampipe.exports import export_lazily

if TYPE_CHECKING:
    from streampipe.sketches.distinct import Distinct, DistinctEstimate
    from streampipe.sketches.greenwald_khanna import GreenwaldKhanna
    from streampipe.sketches.heavy_hitters import HeavyHitters, Hitter
    from streampipe.sketches.moments import MomentEstimate, Moments
    from streampipe.sketches.quantiles import HistogramBucket, Quantiles, RankEstimate
    from streampipe.sketches.rank import QuantileEstimate
    from streampipe.sketches.reservoir import Reservoir

__all__ = [
    "Distinct",
    "DistinctEstimate",
    "GreenwaldKhanna",
    "HeavyHitters",
    "HistogramBucket",
    "Hitter",
    "MomentEstimate",
    "Moments",
    "QuantileEstimate",
    "Quantiles",
    "RankEstimate",
    "Reservoir",
]

export_lazily(
    __name__,
    Distinct="distinct.Distinct",
    DistinctEstimate="distinct.DistinctEstimate",
    GreenwaldKhanna="greenwald_khanna.GreenwaldKhanna",
    HeavyHitters="heavy_hitters.HeavyHitters",
    Hitter="heavy_hitters.Hitter",
    Moments="moments.Moments",
    MomentEstimate="moments.MomentEstimate",
    Quantiles="quantiles.Quantiles",
    RankEstimate="quantiles.RankEstimate",
    HistogramBucket="quantiles.HistogramBucket",
    QuantileEstimate="rank.QuantileEstimate",
    Reservoir="reservoir.Reservoir",
)
