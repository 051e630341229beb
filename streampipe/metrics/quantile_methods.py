"""The estimators that the `quantiles` metric runs when it is given a `method`."""

from dataclasses import asdict, dataclass
from typing import Any

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.arrays import Array, object_array
from streampipe.component import Accumulator, Groups, State
from streampipe.selection import MunroPaterson, RandomOrderSelection, StaggeredSelection
from streampipe.sketches.ranks.greenwald_khanna import GreenwaldKhanna
from streampipe.sketches.sampling.reservoir import Reservoir

_CONFIDENCE = 0.99


@dataclass(frozen=True)
class Method:
    """The metric's options. Those that are None leave the estimator's own default."""

    method: str
    field: str
    targets: list[float]
    epsilon: float | None
    size: int | None
    confidence: float | None
    length: int | None
    t: int | None
    seed: int | None


class Estimators(Accumulator):
    """Each group has one estimator for all the quantiles, or one for each."""

    def __init__(self, options: Method) -> None:
        self._options = options
        self._targets = options.targets
        self._groups: list[list[Any]] = []

    def grow(self, groups: int) -> None:
        self._groups.extend([self._new() for _ in range(groups - len(self._groups))])

    def update(self, batch: Batch, groups: Groups) -> None:
        values = batch[self._options.field].values
        for group, run in groups:
            for estimator in self._groups[group]:
                estimator.update(values[run])

    def merge(self, other: "Estimators", mapping: Array) -> None:
        for (theirs,), group in zip(other._groups, mapping.tolist(), strict=True):
            self._groups[group][0].merge(theirs)

    def results(self, ids: Array, seconds: float) -> Column:
        answers = [self._answers(self._groups[group]) for group in ids.tolist()]
        return Column(Kind.QUANTILES, object_array(answers))

    def save(self) -> State:
        return [[estimator.to_bytes() for estimator in group] for group in self._groups]

    def restore(self, state: State) -> None:
        kinds = [type(estimator) for estimator in self._new()]
        self._groups = [
            [kind.from_bytes(data) for kind, data in zip(kinds, group, strict=True)]
            for group in state
        ]

    def _new(self) -> list[Any]:
        options, targets = self._options, self._targets
        match options.method:
            case "greenwald_khanna":
                return [GreenwaldKhanna(**self._given("epsilon"))]
            case "sampling":
                return [Reservoir(**self._given("size", "seed"))]
            case "munro_paterson":
                space = {"space": options.size} if options.size else {}
                return [MunroPaterson(q, **space) for q in targets]
            case _ if options.length:
                given = self._given("length", "t", "seed")
                return [RandomOrderSelection(q, **given) for q in targets]
            case _:
                return [StaggeredSelection(targets, **self._given("epsilon", "t", "seed"))]

    def _given(self, *names: str) -> dict[str, Any]:
        values = {name: getattr(self._options, name) for name in names}
        return {name: value for name, value in values.items() if value is not None}

    def _answers(self, estimators: list[Any]) -> list[dict[str, Any]]:
        match first := estimators[0]:
            case Reservoir():
                stated = self._options.confidence or _CONFIDENCE
                found = [first.quantile(q, stated) for q in self._targets]
                return [asdict(each) | {"confidence": stated} for each in found]
            case MunroPaterson():
                return [asdict(each.estimate()) | {"failed": each.failed} for each in estimators]
            case RandomOrderSelection():
                return [
                    asdict(each.estimate()) | {"order_looks_random": each.order_looks_random}
                    for each in estimators
                ]
            case StaggeredSelection():
                verdict = {"order_looks_random": first.order_looks_random}
                return [asdict(first.quantile(q)) | verdict for q in self._targets]
        return [asdict(first.quantile(q)) for q in self._targets]
