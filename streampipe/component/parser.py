"""Parsers: bytes in, batches out. They do no I/O, so any transport can feed any of them."""

from abc import ABC, abstractmethod

from streampipe.batch import Batch
from streampipe.component.account import Tally
from streampipe.component.context import Context
from streampipe.component.state import State


class Parser(ABC):
    """Reads one stream of bytes. `origin` names the stream in messages."""

    def __init__(self, context: Context, origin: str) -> None:
        self.context = context
        self.origin = origin
        self.tally = Tally()
        """The source takes this with each reading, as it does `sides`."""
        self.sides: dict[str, Batch] = {}

    @abstractmethod
    def parse(self, data: memoryview, final: bool) -> tuple[Batch, int]:
        """Read whole records from the start of `data`; return them and the bytes they took.

        The caller offers the remainder again, with more after it once no bytes are taken. With
        `final` no more will come. The batch must not refer to `data`, which is reused. A parser
        bounds the caller's buffer by raising `InputError` for, or skipping, an overlong record.
        """

    def save(self) -> State:
        """What a new parser needs to go on from the first byte that was not taken."""
        return None

    def restore(self, state: State) -> None:  # noqa: B027
        """Called on a new parser, before any bytes."""
