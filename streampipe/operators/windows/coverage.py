"""Which windows the run did not see whole, and so marks as partial."""

from streampipe.component import State
from streampipe.event_time import MAX_DELAY, Gap

# Past this many, the two earliest become one. That may mark more windows, and never fewer.
_MAX_STRETCHES = 256


class Coverage:
    def __init__(self) -> None:
        self.unwatched: Gap | None = None
        """The time before a live run began, or between two runs."""
        self._gaps: list[Gap] = []
        self._emitted: list[Gap] = []

    def is_partial(self, start: int, end: int) -> bool:
        gaps = [*self._gaps, self.unwatched] if self.unwatched else self._gaps
        return any(gap.start < end and start <= gap.end for gap in gaps)

    def add_gap(self, gap: Gap) -> None:
        self._gaps = _joined([*self._gaps, gap], 0)

    def note_emitted(self, start: int, end: int) -> None:
        last = self._emitted[-1] if self._emitted else None
        if last and last.start <= start <= last.end + MAX_DELAY:
            self._emitted[-1] = Gap(last.start, max(last.end, end - 1))
        else:
            self._emitted = _joined([*self._emitted, Gap(start, end - 1)], MAX_DELAY)

    def reopen(self) -> None:
        """A window that comes out a second time lacks the records of its first row."""
        self._gaps, self._emitted = _joined([*self._gaps, *self._emitted], 0), []

    def forget_gaps(self) -> None:
        """A cut file may be whole by the time that a run resumes."""
        self._gaps = []

    def forget_emitted(self) -> None:
        self._emitted = []

    def save(self) -> State:
        return [self.unwatched, self._gaps, self._emitted]

    def restore(self, state: State) -> None:
        unwatched, gaps, emitted = state
        self.unwatched = _gap(unwatched) if unwatched else None
        self._gaps, self._emitted = list(map(_gap, gaps)), list(map(_gap, emitted))


def _gap(saved: State) -> Gap:
    return Gap(*map(int, saved))


def _joined(stretches: list[Gap], slack: int) -> list[Gap]:
    joined: list[Gap] = []
    for index, each in enumerate(sorted(stretches)):
        too_many = len(stretches) - index >= _MAX_STRETCHES
        if joined and (too_many or each.start <= joined[-1].end + slack):
            joined[-1] = Gap(joined[-1].start, max(joined[-1].end, each.end))
        else:
            joined.append(each)
    return joined
