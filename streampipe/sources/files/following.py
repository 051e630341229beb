"""A source that follows files as they grow, across rotation, truncation and restarts.

A file is known by its inode and by checksums of what was read, never by its name alone. Files are
polled, which works on every file system. Each is read before any that was found after it.
When there are more files than can be open, idle ones are closed until they change.
"""

import os
import stat
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any

from streampipe.batch import Batch
from streampipe.component import Context, Reading, State, Tally
from streampipe.component.parser import Parser
from streampipe.errors import InputError, explain
from streampipe.sources.files import rotation
from streampipe.sources.files.byte_stream import is_compressed
from streampipe.sources.files.paths import matches, refuse_folder
from streampipe.sources.files.tail import Identity, Mark, Tail, Truncated, identity_of
from streampipe.sources.threaded import ThreadedSource

MAX_FILES = 512  # half of the usual limit on open files
_POLL_SECONDS = 0.05
# A writer goes on with a renamed file until it is told to reopen, which can take a while.
_KEPT_SECONDS = 60
_BACKLOG_BYTES = 1 << 20


class Follower(ThreadedSource):
    live = resumable = True

    def __init__(
        self, context: Context, patterns: list[str], new_parser: Callable[[str], Parser]
    ) -> None:
        self._context, self._patterns, self._new_parser = context, patterns, new_parser
        self._tails: list[Tail] = []
        self._resume: list[tuple[str, Identity, Mark, State]] = []
        self._events = Tally()
        self._open_files = 0  # as of the latest look

    def restore(self, position: State) -> None:
        self._resume = [
            (str(path), (int(device), int(inode)), Mark(*map(int, mark)), parser)
            for path, (device, inode), mark, parser in position["tails"]
        ]

    async def open(self) -> None:
        for pattern in self._patterns:
            refuse_folder(pattern)
            if not (found := _names(pattern)):
                self._context.warn(f"waiting for {pattern}, which matches no file yet")
            elif found == [pattern]:
                if not stat.S_ISREG(os.stat(pattern).st_mode):
                    raise InputError(f"{pattern} is a pipe or a device, which needs its own source")
                with open(pattern, "rb") as file:  # noqa: ASYNC230
                    if is_compressed(file.read(16)):
                        raise InputError(f"{pattern} is compressed, so it cannot be followed")

    def gauges(self) -> dict[str, Any]:
        tails = list(self._tails)
        return {"files": len(tails), "bytes_behind": sum(tail.unread for tail in tails)}

    def readings(self) -> Generator[Reading, None, None]:
        try:
            self._find_again()
            yield from self._follow()
        finally:
            for tail in self._tails:
                tail.file.close()

    def _follow(self) -> Iterator[Reading]:
        next_look, known = 0.0, None
        while True:
            began, last_round = time.monotonic(), self.stopping
            if began >= next_look or last_round:
                self._look()
                # However many files a glob has to walk, that takes a small share of the time.
                next_look = began + 20 * (time.monotonic() - began)
            for tail in [each for each in self._tails if not each.parked_at]:
                yield from self._catch_up(tail)
                if self.stopping and self.replaying:
                    return
            if self._tails != known or self._events.noted:
                known = list(self._tails)
                yield Reading(Batch(), self._position(), self._events.take())
            if last_round:
                return
            time.sleep(max(began + _POLL_SECONDS - time.monotonic(), 0))

    def _catch_up(self, tail: Tail) -> Iterator[Reading]:
        """Up to its present size only, so that a busy file does not starve the others."""
        goal = tail.size()
        finished = tail.departed and time.monotonic() - tail.last_grew > _KEPT_SECONDS
        later = self._tails[self._tails.index(tail) + 1 :] if tail.unread else []
        final = finished or any(each.path == tail.path and each.size() for each in later)
        try:
            while (batch := tail.read(final)) is not None:
                # A pause in working through a backlog is not a silence.
                self.replaying = tail.unread > _BACKLOG_BYTES
                yield tail.parser.reading(batch, self._position())
                if tail.offset >= goal or (self.stopping and self.replaying):
                    return
        except Truncated:
            for successor in self._start_again(tail):
                yield from self._catch_up(successor)
            return
        self.replaying = False
        if finished and tail.size() == goal:
            self._tails.remove(tail)
            tail.file.close()

    def _position(self) -> State:
        return {"tails": [tail.save() for tail in self._tails]}

    def _present(self) -> dict[Identity, tuple[os.stat_result, str]]:
        present: dict[Identity, tuple[os.stat_result, str]] = {}
        for path in (path for pattern in self._patterns for path in _names(pattern)):
            with suppress(OSError):
                if stat.S_ISREG((status := os.stat(path)).st_mode):
                    present.setdefault(identity_of(status), (status, path))
        return present

    def _look(self) -> None:
        """Notice the files that have left the patterns, those that have come, and those awake."""
        present = self._present()
        for tail in list(self._tails):
            was_present, tail.departed = not tail.departed, tail.identity not in present
            if was_present and tail.departed:
                self._see_off(tail)
        self._open_files = sum(not tail.parked_at for tail in self._tails)
        followed = {tail.identity: tail for tail in self._tails}
        for identity, (status, path) in sorted(
            present.items(), key=lambda each: each[1][0].st_mtime_ns
        ):
            known = followed.get(identity)
            if known and known.parked_at in (None, (status.st_size, status.st_mtime_ns)):
                continue
            if known and path != known.path and not _contains_mark(path, known.mark):
                self._tails.remove(known)  # it was deleted, and a new file has its inode
                known = None
            if not self._has_room():
                return
            try:
                if known:
                    known.wake(path)
                self._open_files += bool(known) or self._add(path)
            except FileNotFoundError:
                pass
            except OSError as error:
                self._context.warn(f"cannot follow {explain(error)}", once=True)

    def _see_off(self, tail: Tail) -> None:
        """Its writer may go on with it for a while, under whatever name it has now."""
        tail.last_grew, now_at = time.monotonic(), _name_of(tail.identity, tail.path)
        self._events.note("rotations")
        if tail.parked_at and now_at:
            with suppress(OSError):
                tail.wake(now_at)
        if tail.parked_at:
            self._tails.remove(tail)
        self._add_rotated_since(tail, now_at)

    def _has_room(self) -> bool:
        """Files that have been read to their end give up their places, the longest idle first."""
        if self._open_files >= MAX_FILES:
            self._context.warn(
                f"only {MAX_FILES} files are open at once. Idle ones are closed until they grow, "
                "and the others wait their turn.",
                once=True,
            )
            opened = (tail for tail in self._tails if not (tail.parked_at or tail.departed))
            for tail in sorted(opened, key=lambda tail: tail.last_grew):
                self._open_files -= tail.park_if_idle()
                if self._open_files <= MAX_FILES // 2:
                    break
        return self._open_files < MAX_FILES

    def _add(self, path: str) -> bool:
        file = open(path, "rb", buffering=0)  # noqa: SIM115
        start, status = file.read(1024), os.fstat(file.fileno())
        identity = identity_of(status)
        if self._context.is_output(status):
            self._context.warn(f"{path} is this run's own output, so it is not followed", once=True)
        elif is_compressed(start):
            self._context.warn(f"{path} is compressed, so it is not followed", once=True)
        elif not any(
            tail.identity == identity or _is_copy(path, start, tail) for tail in self._tails
        ):
            self._tails.append(Tail(path, file, identity, self._new_parser(path)))
            return True
        file.close()
        return False

    def _reopened(self, path: str, now_at: str, state: State, offset: int) -> Tail:
        """The log that was called `path`, and is now at `now_at`."""
        parser = self._new_parser(now_at)
        if state is not None:
            parser.restore(state)
        identity = identity_of(os.stat(now_at))
        tail = Tail(path, rotation.open_unpacked(now_at), identity, parser, offset)
        tail.departed = now_at != path
        return tail

    def _add_rotated_since(self, tail: Tail, now_at: str | None) -> None:
        """A log can be rotated several times while the pipeline is stopped or held up."""
        if now_at and now_at != tail.path:
            for name in rotation.rotated_since(tail.path, now_at, self._context.warn):
                with suppress(FileNotFoundError):
                    if identity_of(os.stat(name)) not in (each.identity for each in self._tails):
                        self._tails.append(self._reopened(tail.path, name, None, 0))

    def _start_again(self, tail: Tail) -> list[Tail]:
        """Replace a truncated file by the rest of its copy, if it has one, and its new content."""
        self._events.note("truncations")
        mark, successors = tail.mark, []
        if copy := rotation.find_rotated(tail.path, mark.is_in, mark.written):
            successors.append(self._reopened(tail.path, copy, tail.parser.save(), mark.offset))
        elif copy := rotation.find_rotated(tail.path, mark.shares_start, mark.written):
            # The copy was made before the last lines that were read, so it has nothing new.
            successors.append(self._reopened(tail.path, copy, None, os.path.getsize(copy)))
        elif tail.unread:
            self._context.warn(f"{tail.path} was truncated before all of it had been read")
        parser = self._new_parser(tail.path)
        if (state := tail.parser.rewound()) is not None:
            parser.restore(state)
        successors.append(Tail(tail.path, tail.file, tail.identity, parser))
        successors[-1].departed = tail.departed
        index = self._tails.index(tail)
        self._tails[index : index + 1] = successors
        return successors

    def _find_again(self) -> None:
        """Open the files of the checkpoint, wherever they are now."""
        newest: dict[str, tuple[Tail, str] | None] = {}
        present = self._present() if self._resume else {}
        for path, identity, mark, state in self._resume:
            if identity not in present and not self._could_name(path):
                continue  # the config's paths have changed
            same = _name_of(identity, path)
            if same and _contains_mark(same, mark) and (mark.offset or same != path):
                now_at: str | None = same
            elif not mark.offset:
                continue
            else:
                now_at = rotation.find_rotated(path, mark.is_in, mark.written) or (
                    path if _contains_mark(path, mark) else None
                )
            if now_at:
                self._tails.append(self._reopened(path, now_at, state, mark.offset))
                newest[path] = self._tails[-1], now_at
                if len(self._tails) > MAX_FILES and now_at == path:
                    self._tails[-1].park(mark.offset, mark.written)
            else:
                newest[path] = None
                self._events.note("files_gone")
                self._context.warn(
                    f"{path} was truncated or removed since the checkpoint, and has no rotated "
                    f"copy. Whatever was written after byte {mark.offset:,} is lost."
                )
        for found in filter(None, newest.values()):
            self._add_rotated_since(*found)

    def _could_name(self, path: str) -> bool:
        patterns = (os.path.abspath(pattern) for pattern in self._patterns)
        path = os.path.abspath(path)
        return any(path == each or fnmatchcase(path, each.replace("**/", "*")) for each in patterns)


def _names(pattern: str) -> list[str]:
    return [pattern] if os.path.exists(pattern) else matches(pattern)


def _name_of(identity: Identity, path: str) -> str | None:
    """What the file that was at `path` is called now, if it is in the same folder."""
    with suppress(OSError):
        if identity_of(os.stat(path)) == identity:
            return path
    found = (name for name, status in rotation.neighbours(path) if identity_of(status) == identity)
    return next(found, None)


def _contains_mark(path: str, mark: Mark) -> bool:
    with suppress(OSError, InputError), rotation.open_unpacked(path) as file:
        return mark.is_in(file.fileno())
    return False


def _is_copy(path: str, start: bytes, tail: Tail) -> bool:
    """Whether logrotate's copytruncate is at work. The copy is read once the original is cut."""
    alike = tail.head and (start.startswith(tail.head) or tail.head.startswith(start))
    return bool(alike) and not tail.departed and rotation.could_be_rotation(path, tail.path)
