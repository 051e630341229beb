"""Sinks: where results go."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from streampipe.batch import Batch, Schema
from streampipe.component.context import Context
from streampipe.component.options import Options, option, options
from streampipe.component.state import State


class ReaderGone(Exception):
    """Raised by a sink whose reader has left, as `head` does. The run stops quietly."""


class Sink(ABC):
    """A running sink, in a task of its own. While `write` waits, the pipeline backs up."""

    async def open(self) -> None:  # noqa: B027
        """Connect, bind or check access, but change no file: another node may yet fail to open."""

    async def begin(self) -> None:  # noqa: B027
        """Every node has opened. Only now may an old output be emptied, cut or moved."""

    @abstractmethod
    async def write(self, batch: Batch, origin: str) -> None:
        """Take records from the input named `origin`. Those not tallied as dropped count as out."""

    async def finish(self) -> None:  # noqa: B027
        """The input has ended in good order: deliver anything that is buffered."""

    async def reload(self) -> None:  # noqa: B027
        """A reload keeps this sink: reopen its files, and look at `context.inputs` again."""

    async def retire(self) -> None:
        """A reload removes this sink. It is called in place of `finish`."""
        await self.finish()

    def recall(self, batch: Batch, origin: str) -> None:  # noqa: B027
        """Rows that `origin` gave before this sink began and that still hold, as alerts do."""

    async def close(self) -> None:  # noqa: B027
        """Release everything, quickly. Called once, even after a failure, or with no `open`."""

    async def save(self) -> State:
        """Make all that was written durable, and return what `restore` needs to go on from here."""
        return None

    def restore(self, state: State) -> None:  # noqa: B027
        """Called on a new sink, before `open`."""

    def gauges(self) -> dict[str, Any]:
        """Present figures for the report."""
        return {}


@options
class SinkSpec(Options):
    """A sink's options. The docstring and the options' descriptions are its reference."""

    family: ClassVar[str] = "sink"
    reads_side: ClassVar[str] = ""
    """The side output that it reads from an input that has one, in place of the main output."""

    when_full: Literal["wait", "drop_oldest"] = option(
        "When the sink falls behind: pause the whole pipeline, or drop and count its oldest rows.",
        default="wait",
        tunable=True,
    )

    def build(self, context: Context) -> Sink:
        """Make the sink, without opening anything yet."""
        raise NotImplementedError(f"{type(self).__name__} must define build()")

    def check_inputs(self, inputs: Mapping[str, Schema]) -> None:
        """Raise `OptionError` if the inputs' columns do not suit."""
