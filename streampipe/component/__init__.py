"""What a source, operator, metric or sink is made of. See docs/architecture.md."""

from streampipe.component.account import Tally
from streampipe.component.context import Context, Wanted
from streampipe.component.durations import Duration, nanoseconds, seconds
from streampipe.component.metric import Accumulator, Groups, MetricSpec, PerGroup
from streampipe.component.operator import Operator, OperatorSpec, Output, Side
from streampipe.component.options import option
from streampipe.component.piping import Pipable, source_function
from streampipe.component.registry import component
from streampipe.component.sink import Sink, SinkSpec
from streampipe.component.source import Reading, Source, SourceSpec
from streampipe.component.state import State

__all__ = [
    "Accumulator",
    "Context",
    "Duration",
    "Groups",
    "MetricSpec",
    "Operator",
    "OperatorSpec",
    "Output",
    "PerGroup",
    "Pipable",
    "Reading",
    "Side",
    "Sink",
    "SinkSpec",
    "Source",
    "SourceSpec",
    "State",
    "Tally",
    "Wanted",
    "component",
    "nanoseconds",
    "option",
    "seconds",
    "source_function",
]
