"""Selection that uses the order of a stream, or several passes over it. See docs/estimators.md."""

from streampipe.selection.adversary import indexing_stream, reordered
from streampipe.selection.constants import PRACTICAL, PRINTED, Constants
from streampipe.selection.equi_depth import EquiDepthHistogram, histogram_error
from streampipe.selection.exact import ExactQuantiles, ExactSelection, exact_quantiles
from streampipe.selection.munro_paterson import MunroPaterson
from streampipe.selection.narrowing import ByGreenwaldKhanna, ByRandomOrder, BySampling
from streampipe.selection.order_check import OrderCheck, OrderReport
from streampipe.selection.random_order import Progress, RandomOrderSelection
from streampipe.selection.staggered import StaggeredSelection
from streampipe.selection.tail import TailSelection

__all__ = [
    "PRACTICAL",
    "PRINTED",
    "ByGreenwaldKhanna",
    "ByRandomOrder",
    "BySampling",
    "Constants",
    "EquiDepthHistogram",
    "ExactQuantiles",
    "ExactSelection",
    "MunroPaterson",
    "OrderCheck",
    "OrderReport",
    "Progress",
    "RandomOrderSelection",
    "StaggeredSelection",
    "TailSelection",
    "exact_quantiles",
    "histogram_error",
    "indexing_stream",
    "reordered",
]
