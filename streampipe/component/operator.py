"""Operators: batches in, batches out. Apart from `map`, they are synchronous and do no I/O."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeAlias

from streampipe.batch import Batch, Schema
from streampipe.batch.kinds import ORDERED
from streampipe.component.context import Context, Wanted
from streampipe.component.options import Options, Use, options
from streampipe.component.state import State
from streampipe.event_time import Gap


class Side(NamedTuple):
    """Records for a side output, which another node reads as `input: NODE.name`."""

    name: str
    batch: Batch


Output: TypeAlias = Iterable[Batch | Side]
"""What an operator yields: batches for its main output, and a `Side` for any other."""


class Operator(ABC):
    """A running operator. Its methods may be generators, so that a large output comes in parts."""

    waits_for_end = False
    """Whether it gives nothing until `flush`, which is then called even if an input is damaged."""

    @abstractmethod
    def process(self, batch: Batch) -> Output:
        """Take a batch of at least one record."""

    def tick(self) -> Output:
        """Called ten times a second on a live stream, to act on `context.now`."""
        return ()

    def poll(self) -> Output:
        """Called as often as `tick`, and also during a recording, whose pauses are no silence."""
        return ()

    def note_gap(self, gap: Gap) -> None:  # noqa: B027
        """A source lacks some records of this stretch of event time, as when a file is cut."""

    def note_loss(self, count: int, wall_clock: int) -> None:  # noqa: B027
        """A source learned at `wall_clock` that the kernel had dropped `count` records."""

    def flush(self, interrupted: bool) -> Output:
        """The input has ended, or the run was `interrupted`: give up all that is held."""
        return ()

    def retire(self) -> Output:
        """A reload removes this operator or resets it: give up all that is held."""
        return self.flush(True)

    def note_reset(self) -> None:  # noqa: B027
        """The operators before it have changed, so that their windows may be cut differently."""

    def standing(self) -> Batch:
        """Rows that it gave earlier and that still hold, for a sink that has just begun."""
        return Batch()

    @property
    def held(self) -> int:
        """Records that came in and are still waiting to go out."""
        return 0

    def gauges(self) -> dict[str, Any]:
        """Present figures for the report, such as the size of a table."""
        return {}

    def save(self) -> State:
        """All that `restore` needs to carry on exactly from here. It must change nothing."""
        return None

    def restore(self, state: State) -> None:  # noqa: B027
        """Called on a new operator, before any batch."""


class AsyncOperator(Operator):
    """An operator that may wait. The run waits with it, and that time counts as no silence."""

    @abstractmethod
    async def transform(self, batch: Batch) -> Batch:
        """The batch to give `process` in place of this one."""

    def process(self, batch: Batch) -> Output:
        return (batch,)


@options
class OperatorSpec(Options):
    """An operator's options. The docstring and the options' descriptions are its reference."""

    family: ClassVar[str] = "operator"
    passes_columns: ClassVar[bool] = True
    """Whether incoming columns reach the output, as through a filter but not a window."""
    splittable: ClassVar[bool] = False
    """Whether running it on each part of the input gives the records that one run would."""
    needs_time_order: ClassVar[bool] = False
    """Whether it relates records that are close in time, so that files should be merged for it."""

    def build(self, context: Context) -> Operator:
        """Make the operator for one run."""
        raise NotImplementedError(f"{type(self).__name__} must define build()")

    def check_inputs(self, inputs: Mapping[str, Schema]) -> None:
        """Raise `OptionError` if the inputs, each by its name, do not suit."""

    def columns(self, incoming: Schema) -> Schema:
        """The columns that go out. Raises `OptionError` if `incoming` does not suit."""
        return incoming

    def sides(self, incoming: Schema) -> dict[str, Schema]:
        """The name and columns of each side output."""
        return {}

    def check_side(self, side: str) -> None:
        """Some node reads this side output. Raise `OptionError` if these options cannot fill it."""

    def needs(self, wanted: Wanted) -> Wanted:
        """The incoming columns that it reads, or passes on to nodes that want `wanted`."""
        passed = wanted if self.passes_columns else Wanted()
        uses = list(self.uses())
        numbers = frozenset(u.column for u in uses if u.kinds and ORDERED.issuperset(u.kinds))
        tests = frozenset((use.column, partial(Use.accepts, use)) for use in uses)
        return passed | Wanted(frozenset(use.column for use in uses), False, numbers, tests)
