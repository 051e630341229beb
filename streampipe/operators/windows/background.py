"""Long steps of an aggregate, run in other threads.

They only compute, and their results are taken in a fixed order, so no result depends on timing.
While an operator waits for one it yields empty batches, which give the event loop its turns.
"""

import os
from _thread import start_new_thread
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from threading import Lock
from typing import Generic, TypeAlias, TypeVar

from streampipe.batch import Batch

T = TypeVar("T")
Steps: TypeAlias = Generator[Batch, None, T]
"""Work that pauses now and then, and returns its result at the end."""

PAUSE = Batch()
_PAUSE_SECONDS = 0.001
_MAX_THREADS = 4


class Task(Generic[T]):
    """A call that starts at once: in a thread of its own, or unless `threaded` in this one."""

    def __init__(self, call: Callable[[], T], threaded: bool) -> None:
        self._error: BaseException | None = None
        self._running = Lock()
        if threaded:
            self._running.acquire()
            # `Thread.start` would wait until the new thread has been given a core.
            start_new_thread(self._run, (call,))
        else:
            self._value = call()

    def result(self) -> T:
        with self._running:
            if self._error:
                raise self._error
            return self._value

    def steps(self) -> Steps[T]:
        while self._running.locked():
            yield PAUSE
            if self._running.acquire(timeout=_PAUSE_SECONDS):
                self._running.release()
        return self.result()

    def _run(self, call: Callable[[], T]) -> None:
        try:
            self._value = call()
        except BaseException as error:
            self._error = error
        finally:
            self._running.release()


def finished(steps: Generator[object, None, T]) -> T:
    """The result, for a caller that has no use for the pauses."""
    try:
        while True:
            next(steps)
    except StopIteration as end:
        result: T = end.value
        return result


def in_parallel(calls: Sequence[Callable[[], T]], threaded: bool) -> list[T]:
    """Each call's result. This thread and its helpers each take the next call that is left."""
    if not threaded:
        return [call() for call in calls]
    left, outcomes = deque(enumerate(calls)), dict[int, T | Exception]()

    def work() -> None:
        while True:
            try:
                place, call = left.popleft()
            except IndexError:
                return
            try:
                outcomes[place] = call()
            except Exception as error:
                outcomes[place] = error

    helpers = [Task(work, threaded=True) for _ in range(min(len(calls), _threads()) - 1)]
    work()
    for helper in helpers:
        helper.result()
    results = []
    for _, outcome in sorted(outcomes.items()):
        if isinstance(outcome, Exception):
            raise outcome
        results.append(outcome)
    return results


def started_ahead(calls: Iterable[Callable[[], T]], threaded: bool) -> Iterator[Task[T]]:
    """A task for each call, in order. With the one that is handed out, each core has one."""
    running: deque[Task[T]] = deque()
    at_once = _threads() if threaded else 1
    for call in calls:
        running.append(Task(call, threaded))
        if len(running) == at_once:
            yield running.popleft()
    while running:
        yield running.popleft()


def _threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_THREADS)
