"""The `interarrival` operator."""

import numpy as np

from streampipe.batch import Batch, Kind, Schema
from streampipe.batch.arrays import Array
from streampipe.batch.kinds import KEYS, TIMES
from streampipe.component import (
    Context,
    Duration,
    Operator,
    Output,
    Pipable,
    component,
    nanoseconds,
    option,
)
from streampipe.component.spellings import Names, as_list
from streampipe.operators.tracking._gaps import Gaps, fold
from streampipe.operators.tracking.entries import layout, seconds_column
from streampipe.operators.tracking.packets import times
from streampipe.operators.tracking.tracker import MAX_ENTRIES, Tracker, TrackerSpec
from streampipe.packets.frames import NO_TIME
from streampipe.sketches.keys.encoding import key_words


@component("interarrival")
class Interarrival(TrackerSpec):
    """Adds `gap`: the seconds since the record before, or the one before with the same key.

    It is missing for a key's first record, and for one that is out of order.
    """

    by: Names = option("The columns that make the key.", default=(), column=KEYS)
    time: str = option("The column that holds the event time.", default="ts", column=TIMES)
    idle: Duration = option(
        "The silence after which a key is forgotten.", default="1d", tunable=True
    )
    max_keys: int = option(
        "The most keys that are remembered. Past it, the longest silent is forgotten.",
        default=1_000_000,
        ge=1,
        le=MAX_ENTRIES,
        tunable=True,
    )

    def columns(self, incoming: Schema) -> Schema:
        return incoming.with_columns({"gap": Kind.FLOAT})

    def build(self, context: Context) -> Operator:
        return GapTracker(self, context)


class GapTracker(Tracker[Gaps]):
    first_width = 72

    def __init__(self, options: Interarrival, context: Context) -> None:
        timeouts = nanoseconds(options.idle), nanoseconds(options.max_jump)
        super().__init__(context, Gaps(options.max_keys, *timeouts), layout())
        self._by = as_list(options.by)
        self._time = options.time

    def process(self, batch: Batch) -> Output:
        ts, previous = times(batch, self._time), np.full(len(batch), NO_TIME)
        port, tag = np.zeros(len(batch), np.uint16), np.zeros(len(batch), np.uint32)
        self._table.load(ts.values, ts.present.view(np.uint8), *self._key(batch), port, port, tag)
        self._table.load_results(previous)
        yield from self.track()
        self._context.tally.note("out_of_order", int(np.count_nonzero(previous > ts.values)))
        yield batch.with_columns({"gap": seconds_column(previous, ts.values, previous != NO_TIME)})

    def _key(self, batch: Batch) -> tuple[Array, Array]:
        """Two columns fit as they are. Any more are hashed into the second."""
        words = [key_words(batch.get(name, KEYS)) for name in self._by]
        blank = np.zeros((len(batch), 2), np.uint64)
        first, second = [*words, blank, blank][:2]
        if len(words) > 2:
            second = second.copy()
            for more in words[2:]:
                fold(second, more)
        return first, second


interarrival = Pipable(Interarrival)
