"""One connection's bytes, on their way to its own parser."""

import socket
import time
from collections.abc import Iterator

import numpy as np

from streampipe.batch import Batch, Column
from streampipe.component.parser import Messages, Parser, Rejected
from streampipe.errors import InputError
from streampipe.sources.sockets import _lengths

# The most that one connection gives before the others have their turn.
_TURN_BYTES = 1 << 20
_READ_BYTES = 1 << 18
_MESSAGES_AT_ONCE = 1 << 15
# What the peer's kernel may hold of the bytes that it took to send: 4 MiB by default on Linux.
_PEER_BUFFER_BYTES = 16 << 20


class Connection:
    """`peer` does not block. It is plain, or a TLS socket that has yet to shake hands."""

    def __init__(
        self, peer: socket.socket, parser: Parser, by_length: bool, sender: Column | None
    ) -> None:
        self.socket = peer
        self.parser = parser
        self.last_heard = time.monotonic()
        self.shaking_hands = hasattr(peer, "do_handshake")
        self.wants_to_write = False
        """Whether TLS cannot go on until the socket takes more."""
        self.ended = False
        """Whether the peer has closed its side in good order."""
        self._by_length = by_length
        self._sender = sender
        self._unparsed = b""
        self._received = 0
        self._sent_before_stop: int | None = None

    def is_past_the_stop(self) -> bool:
        """Whether more has come since the first call than both kernels could have held then."""
        if self._sent_before_stop is None:
            own_buffer = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
            self._sent_before_stop = self._received + own_buffer + _PEER_BUFFER_BYTES
        return self._received > self._sent_before_stop

    def receive(self) -> int:
        """Take one turn's worth of what has arrived. Raises OSError if the connection broke."""
        pieces, received, self.wants_to_write = [self._unparsed], 0, False
        try:
            if self.shaking_hands:
                self.socket.do_handshake()  # type: ignore[attr-defined]
                self.shaking_hands = False
            while received < _TURN_BYTES and not self.ended:
                pieces.append(data := self.socket.recv(_READ_BYTES))
                received += len(data)
                self.ended = not data
                self.last_heard = time.monotonic()
        except BlockingIOError:
            pass
        except OSError as error:
            import ssl

            if not isinstance(error, ssl.SSLWantReadError | ssl.SSLWantWriteError):
                raise
            self.wants_to_write = isinstance(error, ssl.SSLWantWriteError)
        finally:
            self._unparsed = b"".join(pieces)
            self._received += received
        return received

    def batches(self) -> Iterator[Batch]:
        """The whole records so far. Raises `InputError` if the stream cannot be read further."""
        parse = self._parse_by_length if self._by_length else self.parser.parse
        while self._unparsed:
            batch, taken = parse(memoryview(self._unparsed), self.ended)
            yield self._with_sender(batch)
            if not taken:
                return
            self._unparsed = self._unparsed[taken:]

    def abandon(self, reason: str, problem: str) -> None:
        """Account for what is left. Half a line is not read, since 12 may be the start of 1234."""
        if self._unparsed:
            text = self._unparsed[:200].decode(errors="replace")
            self._unparsed = b""
            self.parser.reject(reason, 1, lambda _: Rejected(self.parser.origin, problem, text))

    def _with_sender(self, batch: Batch) -> Batch:
        named = "sender" in self.parser.context.wanted.names and "sender" not in batch
        if self._sender is None or not named:
            return batch
        return batch.with_columns({"sender": self._sender[np.zeros(len(batch), np.intp)]})

    def _parse_by_length(self, data: memoryview, final: bool) -> tuple[Batch, int]:
        longest = self.parser.rules.max_line
        starts, lengths = np.empty((2, min(len(data) // 4, _MESSAGES_AT_ONCE)), np.int64)
        count, taken = _lengths.walk(data, longest, starts, lengths)
        if not count:
            if len(data) >= 4 and (length := int.from_bytes(data[:4])) > longest:
                raise InputError(
                    f"{self.parser.origin}: a message claims {length:,} bytes, and max_line is "
                    f"{longest:,}. Each must follow its length, in four bytes, high byte first"
                )
            return Batch(), 0
        senders = None if self._sender is None else self._sender[np.zeros(count, np.intp)]
        messages = Messages(
            data[:taken],
            starts[:count],
            lengths[:count],
            senders,
            time.time_ns(),
            lambda _: self.parser.origin,
        )
        return self.parser.parse_messages(messages), taken
