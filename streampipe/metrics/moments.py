"""The `moment` and `entropy` metrics."""

from dataclasses import asdict
from functools import partial

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import Array, object_array
from streampipe.batch.kinds import KEYS
from streampipe.component import (
    Accumulator,
    Context,
    Groups,
    MetricSpec,
    PerGroup,
    component,
    option,
)
from streampipe.component.options import options
from streampipe.sketches.sampling.moments import (
    MAX_ORDER,
    MAX_SAMPLES,
    MomentEstimate,
    Moments,
    key_hashes,
)
from streampipe.sketches.sampling.reservoir import MAX_SEED


@options
class FrequencyMetric(MetricSpec):
    field: str = option("The column whose values are the keys.", kw_only=False, column=KEYS)
    samples: int = option(
        "How many records to sample, at 16 bytes each. It is exact up to this many.",
        default=4096,
        ge=2,
        le=MAX_SAMPLES,
    )
    confidence: float = option("How often the bounds should hold.", default=0.99, gt=0, lt=1)
    seed: int = option("Chooses the sample.", default=0, ge=0, le=MAX_SEED)

    @property
    def mergeable(self) -> bool:
        return False

    def kind(self, incoming: Schema) -> Kind:
        return Kind.ESTIMATE

    def build(self, context: Context) -> Accumulator:
        return SampledFrequencies(self)

    def answer(self, sketch: Moments) -> MomentEstimate:
        raise NotImplementedError


@component("moment")
class Moment(FrequencyMetric):
    """The sum, over the distinct values of a column, of their counts raised to a power."""

    order: float = option(
        "The power. 2 counts the ordered pairs of records that share a value.",
        default=2,
        ge=0,
        le=MAX_ORDER,
    )

    def answer(self, sketch: Moments) -> MomentEstimate:
        return sketch.moment(self.order, self.confidence)


@component("entropy")
class Entropy(FrequencyMetric):
    """How evenly a column is spread over its values, in bits. A flood lowers that of `dst`."""

    def answer(self, sketch: Moments) -> MomentEstimate:
        return sketch.entropy(self.confidence)


class SampledFrequencies(PerGroup[Moments]):
    def __init__(self, metric: FrequencyMetric) -> None:
        super().__init__(partial(Moments, metric.samples, seed=metric.seed), Moments.from_bytes)
        self._metric = metric

    def update(self, batch: Batch, groups: Groups) -> None:
        hashes = key_hashes(batch[self._metric.field])
        for group, run in groups:
            self.sketches[group].add_hashes(hashes[run])

    def results(self, ids: Array, seconds: float) -> Column:
        nothing = dict.fromkeys(("value", "lower", "upper"))
        answers = [
            asdict(self._metric.answer(sketch)) if sketch.count else nothing
            for sketch in self.chosen(ids)
        ]
        return Column(Kind.ESTIMATE, object_array(answers))
