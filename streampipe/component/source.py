"""Sources: where records come from."""

import time
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from streampipe.batch import Batch, Schema
from streampipe.component.account import Tally
from streampipe.component.context import Context, Wanted
from streampipe.component.options import Options, options
from streampipe.component.state import State
from streampipe.event_time import Gap, batch_time, is_recording


@dataclass
class Reading:
    """One step of a source. Sources read ahead, so what belongs to a batch travels with it."""

    batch: Batch
    position: State = None
    """Where to resume so as to get exactly the records after this batch."""
    tally: Tally | None = None
    """Drops and notes since the last reading."""
    sides: Mapping[str, Batch] = field(default_factory=dict)
    hold: int | None = None
    """The source's watermark, such as its slowest partition's time. No window closes past it."""
    gap: Gap | None = None
    """A stretch of event time in which the input turns out to lack records."""


class Source(ABC):
    """A running source. The runtime calls `restore` (when resuming), `open`, `read` and `close`."""

    live = False
    """Whether records arrive in real time, so that silence should close windows."""
    replaying = False
    """Set by a live source while it carries a recording, whose pauses mean nothing."""
    finished = False
    """Whether it reads finished files at full speed, so that windows can wait for its end."""
    resumable = False
    """Whether a live source's records wait for it while no run is reading, as a log's do."""
    stopping = False

    async def open(self) -> None:  # noqa: B027
        """Bind, connect or find the files, so that a failure comes before any data is read."""

    @abstractmethod
    def read(self) -> AsyncGenerator[Reading, None]:
        """Yield until the input ends, or until soon after `stop`. A full pipeline pauses it."""

    def stop(self) -> None:
        """Ask `read` to yield what it has already taken in, and end. It gets five seconds."""
        self.stopping = True

    async def close(self) -> None:  # noqa: B027
        """Release everything. Called once, even after a failure, or with no `open`."""

    def restore(self, position: State) -> None:  # noqa: B027
        """Resume after the reading that carried `position`."""

    async def committed(self, position: State) -> None:  # noqa: B027
        """Everything up to `position` is safe: it is in a checkpoint, or the run has ended."""

    def can_give(self, wanted: Wanted) -> bool:
        """Whether it will make these columns if a reload puts them in `context.wanted`."""
        return self.live

    def hand_over(self, successor: "Source", keeps_state: bool) -> bool:
        """A reload is about to stop it. Returns whether `successor` takes over its open socket."""
        return False

    def busy_for(self) -> float:
        """The seconds since its thread, if it has one, last showed that it is alive."""
        return 0.0

    def note_age(self, batch: Batch) -> None:
        """For a stream that may be live or a recording: set `replaying` by its records' times."""
        if (latest := batch_time(batch)) is not None:
            self.replaying = is_recording(latest, time.time_ns())

    def progress(self) -> tuple[int, int] | None:
        """Units done and units in all, where the input has a known size."""
        return None

    def gauges(self) -> dict[str, Any]:
        """Present figures for the report, such as lag."""
        return {}


@options
class SourceSpec(Options):
    """A source's options. The docstring and the options' descriptions are its reference."""

    family: ClassVar[str] = "source"

    def build(self, context: Context) -> Source:
        """Make the source, without opening anything yet."""
        raise NotImplementedError(f"{type(self).__name__} must define build()")

    def columns(self) -> Schema:
        """The columns that the source gives, as far as they are known before it runs."""
        return Schema(open=True)

    def sides(self) -> dict[str, Schema]:
        """The name and columns of each side output."""
        return {}
