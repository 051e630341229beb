"""How long a run that has been told to stop goes on waiting for its sinks."""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from streampipe.runtime.sink_stage import SinkStage

# Once the time is used up, the sinks that are left get this long to finish.
_LAST_CHANCE_SECONDS = 2.0
# A sink that makes room this quickly is keeping up, however many windows there are to write.
_PROMPT_SECONDS = 0.05


class DrainLimit:
    """Only waiting counts, not the time that operators take to give up what they hold."""

    def __init__(self, all_sinks: Callable[[], Sequence[SinkStage]]) -> None:
        self._all_sinks = all_sinks
        self._left: float | None = None
        self._awaited: Sequence[SinkStage] = ()
        self._armed: tuple[asyncio.TimerHandle, float] | None = None

    def start(self, seconds: float) -> None:
        if self._left is None:
            self._left = seconds
            self._arm()

    @contextmanager
    def waiting_for(self, sinks: Sequence[SinkStage]) -> Iterator[None]:
        self._awaited = sinks
        self._arm()
        try:
            yield
        finally:
            self._awaited = ()
            self._disarm()

    def _arm(self) -> None:
        if self._left is not None and self._awaited:
            patience = max(self._left, _PROMPT_SECONDS)
            timer = asyncio.get_running_loop().call_later(patience, self._give_up)
            self._armed = timer, time.monotonic()

    def _disarm(self) -> None:
        if self._armed and self._left is not None:
            (timer, since), self._armed = self._armed, None
            timer.cancel()
            if (waited := time.monotonic() - since) > _PROMPT_SECONDS:
                self._left -= waited

    def _give_up(self) -> None:
        self._armed, self._left = None, _LAST_CHANCE_SECONDS
        for sink in self._all_sinks():
            awaited = sink in self._awaited and not sink.is_settled
            if awaited or sink.busy_for() > _LAST_CHANCE_SECONDS:
                sink.abandon()
