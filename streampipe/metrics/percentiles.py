"""The `quantiles` metric."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from streampipe.batch import Column, Kind, Schema
from streampipe.batch.arrays import Array, object_array
from streampipe.batch.encoded import EncodedColumn
from streampipe.batch.kinds import NUMBERS
from streampipe.component import Accumulator, Context, MetricSpec, component, option
from streampipe.component.options import Checked
from streampipe.component.spellings import as_list
from streampipe.errors import ConfigError, OptionError
from streampipe.metrics.quantile_store import QuantileStore
from streampipe.sketches.quantiles.sketch import Quantiles
from streampipe.sketches.ranks.convention import as_decimal

MAX_TARGETS = 128
_MAX_BYTES = 16384
# The options that each method takes, beyond `field` and `q`.
_OPTIONS = {
    "focused": {"weight", "max_bytes"},
    "greenwald_khanna": {"epsilon"},
    "munro_paterson": {"size"},
    "random_order": {"epsilon", "length", "t", "seed"},
    "sampling": {"size", "confidence", "seed"},
}


def _shares(given: Any) -> list[float]:
    try:
        shares = [float(q) for q in as_list(given)]
    except (TypeError, ValueError):
        raise ValueError(f"give numbers from 0 to 1, such as [0.5, 0.99], not {given!r}") from None
    if not 1 <= len(shares) <= MAX_TARGETS:
        raise ValueError(f"give from 1 to {MAX_TARGETS} quantiles")
    for q in shares:
        as_decimal(q)
    return shares


_SHARE = {"type": "number", "minimum": 0, "maximum": 1}
Shares = Annotated[
    float | Sequence[float],
    Checked(_shares, {"anyOf": [_SHARE, {"type": "array", "items": _SHARE}]}),
]


@component("quantiles")
class QuantilesMetric(MetricSpec):
    """Quantiles of a column, each with bounds that hold whatever the order of the stream.

    Those of the method `sampling` hold with the `confidence` that is given beside them.
    """

    field: str = option("The column.", kw_only=False, column=NUMBERS)
    q: Shares = option("The quantiles to report, from 0 to 1.", default=(0.5, 0.9, 0.99))
    weight: str | None = option(
        "A column that says how many records each stands for.", default=None, column=NUMBERS
    )
    max_bytes: int = option("The most memory for one window and key.", default=_MAX_BYTES)
    method: Literal["focused", "greenwald_khanna", "munro_paterson", "random_order", "sampling"] = (
        option("The estimator. Only `focused` takes `weight` and `max_bytes`.", default="focused")
    )
    epsilon: float | None = option(
        "Rank error limit, as a share: 0.001 for `greenwald_khanna`, 0.005 for `random_order`.",
        default=None,
        ge=1e-6,
        lt=1,
    )
    size: int | None = option(
        "How many values to hold: 4,096 for `sampling`, 8,192 a quantile for `munro_paterson`.",
        default=None,
        ge=2,
        le=1 << 24,
    )
    confidence: float | None = option(
        "How often the bounds of `sampling` should hold. By default, 0.99.",
        default=None,
        gt=0,
        lt=1,
    )
    length: int | None = option(
        "For `random_order`: how many values each window and key has, if that is known.",
        default=None,
        ge=1,
        le=1 << 62,
    )
    t: int | None = option(
        "For `random_order`: how many records may be held back in an order that counts as random.",
        default=None,
        ge=0,
        le=1 << 31,
    )
    seed: int | None = option(
        "For `random_order` and `sampling`. By default, 0.", default=None, ge=0, lt=1 << 64
    )

    @property
    def mergeable(self) -> bool:
        return self.method not in ("munro_paterson", "random_order")

    def check(self) -> None:
        for name in sorted(set().union(*_OPTIONS.values()) - _OPTIONS[self.method]):
            if getattr(self, name) != (_MAX_BYTES if name == "max_bytes" else None):
                methods = " or ".join(method for method in _OPTIONS if name in _OPTIONS[method])
                raise OptionError(name, f"this is for the method {methods}, not {self.method}")
        if self.length and self.epsilon:
            raise OptionError("epsilon", "with a length, the bounds come from counts: leave it out")
        try:
            Quantiles(tuple(as_list(self.q)), self.max_bytes)
        except ConfigError as error:
            raise OptionError("max_bytes", str(error)) from None

    def kind(self, incoming: Schema) -> Kind:
        return Kind.QUANTILES

    def build(self, context: Context) -> Accumulator:
        if self.method == "focused":
            targets = tuple(as_list(self.q))
            return QuantileSketches(self.field, self.weight, targets, self.max_bytes, context)
        from streampipe.metrics.quantile_methods import Estimators, Method

        names = ("epsilon", "size", "confidence", "length", "t", "seed")
        settings = {name: getattr(self, name) for name in names}
        return Estimators(Method(self.method, self.field, as_list(self.q), **settings))


class QuantileSketches(QuantileStore):
    def results(self, ids: Array, seconds: float) -> Column:
        report = self._store.report(ids, self._targets)
        if (encoded := report.json()) is None:
            return Column(Kind.QUANTILES, object_array(report.dicts()))
        return EncodedColumn.joined(Kind.QUANTILES, *encoded)
