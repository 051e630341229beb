"""Remembers which merged windows have closed, so that none comes out twice."""

from collections import deque
from collections.abc import Iterable

from streampipe.batch.arrays import INT64_MAX
from streampipe.component import State
from streampipe.window_state import WindowState, clamped

Stretch = tuple[int, int]
"""A window's end and its start, so that windows sort in the order in which they close."""
WHOLE_STREAM = INT64_MAX, -INT64_MAX

_REMEMBERED, _REMEMBERED_IN_FULL = 4096, 64


def stretch_of(state: WindowState) -> Stretch:
    return (clamped(state.window[1]), state.window[0]) if state.window else WHOLE_STREAM


class ClosedWindows:
    """The last few thousand, and all before them.

    One mark in time would be simpler, but a probe whose clock is ahead would push it past the rest.
    """

    def __init__(self) -> None:
        self._windows: dict[Stretch, None] = {}
        self._identities: deque[tuple[Stretch, frozenset[str]]] = deque(maxlen=_REMEMBERED_IN_FULL)

    def __contains__(self, window: Stretch) -> bool:
        windows = self._windows
        return window in windows or (len(windows) >= _REMEMBERED and window < min(windows))

    def add(self, window: Stretch, identities: Iterable[str]) -> None:
        self._windows[window] = None
        self._identities.append((window, frozenset(identities)))
        if len(self._windows) > _REMEMBERED:
            del self._windows[next(iter(self._windows))]

    def counted(self, state: WindowState) -> bool:
        """Whether a copy of `state` went into one of the latest windows."""
        window, identity = stretch_of(state), state.identity
        return any(window == closed and identity in held for closed, held in self._identities)

    def save(self) -> State:
        return [list(self._windows), [(each, sorted(held)) for each, held in self._identities]]

    def restore(self, state: State) -> None:
        self._windows = dict.fromkeys((int(end), int(start)) for end, start in state[0])
        for (end, start), held in state[1]:
            self._identities.append(((end, start), frozenset(map(str, held))))
