"""The `window` option of `aggregate`."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeAlias

from streampipe.batch.times import SECOND
from streampipe.component import Duration, nanoseconds, option
from streampipe.component.options import Checked, Options, options
from streampipe.component.validation import json_schema, validate
from streampipe.errors import OptionError
from streampipe.event_time import Timing

MAX_PANES_A_WINDOW = 1024


@options
class Window(Options):
    """Windows of time (`size`), aligned to the epoch, or of records (`count`)."""

    size: Duration | None = option("The length of a window of time.", default=None)
    slide: Duration | None = option("How often one starts. By default, `size`.", default=None)
    count: int | None = option("The records in a window, in place of `size`.", default=None, ge=1)
    lateness: Duration | None = option(
        "How long a window waits after its end. By default it waits for the end of finished "
        "files, and on a live stream for the slowest sender, up to a minute.",
        default=None,
        tunable=True,
    )
    idle: Duration | None = option(
        "On a live stream, the silence after which the wall clock closes windows.",
        default="1s",
        tunable=True,
    )
    max_jump: Duration | None = option(
        "Time goes further ahead than this at once only if 64 records in a row agree. "
        "By default an hour, or ten windows if that is more.",
        default=None,
        tunable=True,
    )
    max_open: int = option(
        "The most panes that are open. Past it, the oldest window closes as partial.",
        default=4 * MAX_PANES_A_WINDOW,
        ge=256,
        le=1 << 20,
        tunable=True,
    )
    empty: bool = option(
        "Whether a window with no records gives a row. It applies when there is no `by`.",
        default=False,
        tunable=True,
    )

    def check(self) -> None:
        if (self.size is None) == (self.count is None):
            raise OptionError((), "give either size, such as 10s, or count")
        if self.count and (self.slide is not None or nanoseconds(self.lateness or 0) or self.empty):
            raise OptionError("count", "slide, lateness and empty are for windows of time")
        if (timing := self.timing()) is None:
            return
        if timing.size < 1000:
            raise OptionError("size", "must be at least a microsecond")
        if not 0 < timing.slide <= timing.size:
            raise OptionError("slide", "must be above 0 and at most size, or records fall in gaps")
        most = min(MAX_PANES_A_WINDOW, timing.max_open // 4)
        if timing.size // timing.pane > most:
            problem = f"size and slide must be multiples of one step, and size at most {most} steps"
            raise OptionError("slide", problem)
        if (waiting := timing.lateness // timing.pane) > timing.max_open // 4:
            problem = f"this keeps {waiting:,} panes open. Set max_open to four times that."
            raise OptionError("lateness", problem)

    def timing(self) -> Timing | None:
        if self.size is None:
            return None
        size = nanoseconds(self.size)
        usual_jump = max(3600 * SECOND, 10 * size)
        return Timing(
            size=size,
            slide=size if self.slide is None else nanoseconds(self.slide),
            lateness=nanoseconds(self.lateness or 0),
            lateness_given=self.lateness is not None,
            idle=None if self.idle is None else nanoseconds(self.idle),
            max_jump=usual_jump if self.max_jump is None else nanoseconds(self.max_jump),
            max_open=self.max_open,
            empty=self.empty,
        )


def as_window(given: Any) -> Window:
    """`10s` is short for `{size: 10s}`."""
    if isinstance(given, Mapping | Window):
        return validate(Window, given)
    nanoseconds(given)
    return validate(Window, {"size": given})


WindowOption: TypeAlias = Annotated[
    Window | Duration | Mapping[str, Any],
    Checked(as_window, lambda _: {"anyOf": [{"type": ["string", "number"]}, json_schema(Window)]}),
]
