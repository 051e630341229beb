"""Reads many connections in one thread. While the pipeline is full it reads none, so they wait."""

import selectors
import socket
import time
from abc import abstractmethod
from collections.abc import Generator, Iterator
from ipaddress import IPv6Address, ip_address
from typing import Any, Literal

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.addresses import ADDRESS
from streampipe.component import Context, Duration, Reading, Tally, option, seconds
from streampipe.component.options import options
from streampipe.component.parser import BAD
from streampipe.errors import InputError, OptionError, explain
from streampipe.sources.decoding import DecodingSpec
from streampipe.sources.sockets.connection import Connection
from streampipe.sources.threaded import ThreadedSource

POLL_SECONDS = 0.1
_HANDSHAKE_SECONDS = 10
# After a round that brought less than this, a pause lets the next bring a batch worth making.
_SMALL_ROUND_BYTES, _LINGER_SECONDS = 1 << 15, 0.005
_BATCH = 1 << 15
# After a stop, about a quarter of a second for bytes in flight. A trickle gets no longer.
_SMALL_ROUNDS_AFTER_STOP = 50


@options
class StreamSpec(DecodingSpec):
    framing: Literal["line", "length"] = option(
        "With `line` a connection is read as a file would be. With `length` each message follows "
        "its size, in four bytes with the high one first.",
        default="line",
    )
    max_connections: int = option(
        "A listener refuses, and counts, any more than this.", default=512, ge=1, le=1 << 16
    )
    idle_timeout: Duration | None = option(
        "Close a connection that has been silent for this long.", default=None
    )

    def check(self) -> None:
        super().check()
        self.check_carried(in_messages=self.framing == "length")
        if self.idle_timeout is not None and seconds(self.idle_timeout) < POLL_SECONDS:
            raise OptionError("idle_timeout", "must be at least 100ms")


class StreamSource(ThreadedSource):
    """A subclass says where connections come from."""

    live = True

    def __init__(self, spec: StreamSpec, context: Context) -> None:
        self.spec = spec
        self.context = context
        self.address = ""
        self.connections: set[Connection] = set()
        self.tally = Tally()
        self.selector: selectors.BaseSelector | None = None
        self._kinds: dict[str, Kind] = {}
        self._batches: list[Batch] = []
        self._bad: list[Batch] = []
        self._rows = 0
        self._added = 0

    @abstractmethod
    def connect(self) -> None:
        """Called before each round, to `add` any new connections. After a stop they must end."""

    async def open(self) -> None:
        self.selector = selectors.DefaultSelector()

    async def close(self) -> None:
        for connection in self.connections:
            connection.socket.close()
        if self.selector:
            self.selector.close()

    def gauges(self) -> dict[str, Any]:
        return {"address": self.address, "connections": len(self.connections)}

    def add(self, peer: socket.socket, origin: str, host: str | None) -> None:
        assert self.selector is not None
        peer.setblocking(False)
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        if host and hasattr(socket, "TCP_KEEPIDLE"):  # by default a dead peer lingers for hours
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 60)
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 10)
        parser = self.spec.new_parser(self.context, origin, kinds=self._kinds)
        sender = _address_column(host) if host else None
        connection = Connection(peer, parser, self.spec.framing == "length", sender)
        self.connections.add(connection)
        self.selector.register(peer, selectors.EVENT_READ, connection)
        self._added += 1
        self.tally.note("connections")

    def readings(self) -> Generator[Reading, None, None]:
        next_sweep = 0.0
        while not self.stopping:
            began = time.monotonic()
            received = yield from self._round(POLL_SECONDS)
            if began >= next_sweep:
                next_sweep = began + POLL_SECONDS
                self._close_silent(began)
            if 0 < received < _SMALL_ROUND_BYTES:
                time.sleep(_LINGER_SECONDS)
        yield from self._drain()

    def _drain(self) -> Generator[Reading, None, None]:
        """Read all that was sent before the stop, however long a slow pipeline takes over it."""
        small_rounds, began = 0, 0.0
        while small_rounds < _SMALL_ROUNDS_AFTER_STOP:
            added, began = self._added, time.monotonic()
            for connection in list(self.connections):
                if connection.is_past_the_stop():
                    self._cut_off(connection, sending=True)
            busy = bool(self.connections)
            received = yield from self._round(0)
            if self._added > added or received >= _SMALL_ROUND_BYTES:
                continue
            if not busy:
                break
            if self.connections:
                small_rounds += 1
                time.sleep(_LINGER_SECONDS)
        for connection in list(self.connections):
            self._cut_off(connection, sending=connection.last_heard > began - POLL_SECONDS)
        yield from self._flush()

    def _cut_off(self, connection: Connection, sending: bool) -> None:
        if sending:
            self.tally.note("cut_connections")
            problem = "it was still sending when the run stopped, and the rest is not read"
            self.context.warn(f"{connection.parser.origin}: {problem}", topic="cut")
        self._end(connection, "truncated", "the run stopped in the middle of this")

    def _round(self, patience: float) -> Generator[Reading, None, int]:
        """Give a turn to each connection that has something. Returns the bytes received."""
        assert self.selector is not None
        self.connect()
        received = 0
        for key, _ in self.selector.select(patience):
            if key.data:
                received += self._serve(key.data)
                if self._rows >= _BATCH:
                    yield from self._flush()
        yield from self._flush()
        return received

    def _serve(self, connection: Connection) -> int:
        assert self.selector is not None
        received, broken = 0, None
        try:
            received = connection.receive()
        except OSError as error:
            broken = explain(error)
        try:
            for batch in connection.batches():
                self._batches.append(batch)
                self._rows += len(batch)
        except InputError as error:
            if self.spec.on_error == "fail":
                raise
            self.tally.note("broken_connections")
            problem = str(error).removeprefix(f"{connection.parser.origin}: ")
            self._end(connection, "unreadable", f"{problem} (the connection is closed)")
            return received
        if broken:
            self._note_broken(connection, broken)
        if broken or connection.ended:
            self._end(connection, "truncated", "the connection ended in the middle of this")
        else:
            events = selectors.EVENT_WRITE if connection.wants_to_write else selectors.EVENT_READ
            self.selector.modify(connection.socket, events, connection)
            self._collect(connection)
        return received

    def _close_silent(self, now: float) -> None:
        """`now` is from before the last round, so a pause of ours is not taken for silence."""
        idle = float("inf") if self.spec.idle_timeout is None else seconds(self.spec.idle_timeout)
        for connection in list(self.connections):
            silence = now - connection.last_heard
            if connection.shaking_hands and silence > min(_HANDSHAKE_SECONDS, idle):
                self._note_broken(connection, "the TLS handshake took too long")
            elif silence > idle:
                self.tally.note("idle_connections")
            else:
                continue
            self._end(connection, "truncated", "the connection fell silent in the middle of this")

    def _note_broken(self, connection: Connection, cause: str) -> None:
        self.tally.note("broken_connections")
        self.context.warn(f"{connection.parser.origin}: {cause}", topic="connection")

    def _end(self, connection: Connection, reason: str, problem: str) -> None:
        assert self.selector is not None
        self.selector.unregister(connection.socket)
        self.connections.remove(connection)
        connection.socket.close()
        connection.abandon(reason, problem)
        self._collect(connection)

    def _collect(self, connection: Connection) -> None:
        reading = connection.parser.reading(Batch())
        self.tally.add(reading.tally or Tally())
        self._bad += reading.sides.values()

    def _flush(self) -> Iterator[Reading]:
        batch, bad = Batch.concat(self._batches), Batch.concat(self._bad)
        self._batches, self._bad, self._rows = [], [], 0
        if len(batch) or len(bad) or self.tally != Tally():
            yield Reading(batch, tally=self.tally.take(), sides={BAD: bad} if len(bad) else {})


def _address_column(host: str) -> Column:
    address = ip_address(host)
    packed = (IPv6Address(f"::ffff:{host}") if address.version == 4 else address).packed
    return Column(Kind.ADDRESS, np.frombuffer(packed, ADDRESS))
