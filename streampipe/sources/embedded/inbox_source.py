"""The `inbox` source: records that a service's handlers put in an `Inbox`."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import ExitStack
from typing import Annotated, Any

import numpy as np

from streampipe.batch import Column, Kind, Schema
from streampipe.component.account import Tally
from streampipe.component.context import Context
from streampipe.component.options import option
from streampipe.component.piping import source_function
from streampipe.component.registry import component
from streampipe.component.source import Reading, Source, SourceSpec
from streampipe.component.spellings import python_object
from streampipe.sources.embedded.conversion import Converter, TimeUnit
from streampipe.sources.embedded.inbox import Inbox, Taken, sole_reader, take

# The source looks this often, because waking it would cost a handler more than all the rest.
_POLL_SECONDS = 0.02
_BATCH_SIZE = 4096


@component("inbox")
class InboxOptions(SourceSpec):
    """Python only: the records that handlers put in an `Inbox`, from any thread.

    A record's time, `ts`, is when it was put, unless it has one of its own. A record that
    later nodes could not use is dropped and counted, with a warning.
    """

    inbox: Annotated[Inbox, python_object("an Inbox", lambda given: isinstance(given, Inbox))] = (
        option("The inbox.", kw_only=False)
    )
    time: str = option("The field that holds a record's own time, if it has one.", default="ts")
    time_unit: TimeUnit | None = option(
        "The unit of an epoch time. By default its size decides.", default=None
    )

    def columns(self) -> Schema:
        return Schema({"ts": Kind.TIME}, open=True)

    def build(self, context: Context) -> Source:
        return InboxSource(self, context)


class InboxSource(Source):
    live = True

    def __init__(self, options: InboxOptions, context: Context) -> None:
        self._inbox, self._context = options.inbox, context
        self._converter = Converter(
            context, options.time, options.time_unit, forgiving=True, steady=True
        )
        self._resources = ExitStack()

    async def open(self) -> None:
        self._resources.enter_context(sole_reader(self._inbox))

    async def close(self) -> None:
        self._resources.close()

    async def read(self) -> AsyncGenerator[Reading, None]:
        while not (self.stopping or self._inbox.closed):
            taken = take(self._inbox, _BATCH_SIZE)
            if taken.records or taken.shed:
                yield self._reading(taken)
            await asyncio.sleep(_POLL_SECONDS if len(taken.records) < _BATCH_SIZE else 0)
        waiting = self._inbox.waiting  # what comes after these is for the next run
        for start in range(0, waiting + 1, _BATCH_SIZE):
            yield self._reading(take(self._inbox, min(_BATCH_SIZE, waiting - start)))
            await asyncio.sleep(0)

    def gauges(self) -> dict[str, Any]:
        return {"waiting": self._inbox.waiting}

    def _reading(self, taken: Taken) -> Reading:
        tally = Tally()
        if taken.shed:
            tally.drop("inbox_full", taken.shed)
            problem = "records came faster than the run took them, and some were shed"
            self._context.warn(f"{problem}. A larger capacity rides out a burst.", topic="shed")
        batch, usable = self._converter.records(taken.records, tally)
        own = self._converter.timed(batch, tally).get("ts")
        times = np.where(own.is_missing(), np.array(taken.times, np.int64), own.values)
        batch = batch.with_columns({"ts": Column(Kind.TIME, times)})
        return Reading(batch if usable.all() else batch.take(usable), None, tally, gap=taken.gap)


inbox = source_function(InboxOptions)
