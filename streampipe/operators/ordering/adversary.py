"""The `adversary` operator: the t-bounded adversary, for testing what comes after it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Literal

import numpy as np

from streampipe.batch import Batch
from streampipe.batch.kinds import ORDERED
from streampipe.component import (
    Context,
    Operator,
    OperatorSpec,
    Output,
    Pipable,
    State,
    component,
    option,
)
from streampipe.errors import OptionError

if TYPE_CHECKING:
    from streampipe.selection.adversary import Strategy

MAX_HELD = 1 << 22


@component("adversary")
class Adversary(OperatorSpec):
    """Puts a stream out of order, holding at most `t` records at once.

    No record comes more than `t` places early, but one may be held until the stream ends.
    """

    t: int = option("The most records to hold.", default=1024, ge=0, le=MAX_HELD)
    strategy: Literal["random", "lowest", "highest", "nearest"] = option(
        "Which records to hold back: any, or those whose `field` is lowest, highest or nearest to "
        "`target`.",
        default="random",
    )
    field: str | None = option("The column that it looks at.", default=None, column=ORDERED)
    target: float | None = option("The value that `nearest` hides.", default=None)
    seed: int = option("The same seed gives the same order.", default=0, ge=0, lt=1 << 64)

    def check(self) -> None:
        if self.strategy != "random" and self.field is None:
            raise OptionError("strategy", f'"{self.strategy}" needs a field to look at')
        if self.strategy == "random" and self.field is not None:
            raise OptionError("field", "give a strategy too: lowest, highest or nearest")
        if self.strategy == "nearest" and not (
            self.target is not None and math.isfinite(self.target)
        ):
            raise OptionError("strategy", '"nearest" needs a target that is a finite number')
        if self.strategy != "nearest" and self.target is not None:
            raise OptionError("target", 'only the strategy "nearest" takes a target')

    def build(self, context: Context) -> Operator:
        return HoldingBack(self.t, self.seed, self.strategy, self.field, self.target)


class HoldingBack(Operator):
    def __init__(
        self,
        t: int,
        seed: int,
        strategy: Strategy = "random",
        field: str | None = None,
        target: float | None = None,
    ) -> None:
        from streampipe.selection.adversary import Schedule

        self._schedule = Schedule(t, strategy, target=target, seed=seed)
        self._field = field
        self._held = Batch()

    @property
    def held(self) -> int:
        return len(self._held)

    def process(self, batch: Batch) -> Output:
        if self._field is None:
            values = np.zeros(len(batch))
        else:
            column = batch.get(self._field, ORDERED)
            values = np.where(column.is_missing(), np.nan, column.values)
        released, kept = self._schedule.admit(values)
        records = Batch.concat([self._held, batch])
        self._held = records.take(kept)
        return [records.take(released)]

    def flush(self, interrupted: bool) -> Output:
        records, self._held = self._held, Batch()
        return [records.take(self._schedule.release_all())]

    def save(self) -> State:
        return [self._schedule.to_bytes(), self._held]

    def restore(self, state: State) -> None:
        self._schedule, self._held = self._schedule.from_bytes(state[0]), state[1]
        if self._schedule.held != len(self._held):
            raise ValueError("the held records do not match their schedule")


adversary = Pipable(Adversary)
