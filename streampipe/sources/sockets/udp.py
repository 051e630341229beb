"""The `udp` source."""

import socket
import struct
import sys
from collections.abc import Generator, Iterator
from contextlib import suppress
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.addresses import ADDRESS
from streampipe.batch.arrays import Array
from streampipe.component import Context, Reading, Source, State, component, option, source_function
from streampipe.component.parser import Messages
from streampipe.component.state import pack, unpack
from streampipe.sources.decoding import DecodingSpec
from streampipe.sources.sockets._datagrams import Receiver
from streampipe.sources.sockets.binding import address_text, bind_port
from streampipe.sources.threaded import ThreadedSource
from streampipe.transport.endpoints import Endpoint, host_and_port
from streampipe.transport.threads import in_thread

_LINUX = sys.platform.startswith("linux")
_SO_RCVBUFFORCE, _SO_MEMINFO = 33, 55
_MEMINFO = struct.Struct("32xI")  # the ninth figure counts drops
# The socket goes unread while a batch is parsed, so a batch must take less time than fills it.
_BATCH, _BATCH_BYTES, _LINGER_SECONDS = 8192, 6 << 20, 0.05
_DRAINING_ROUNDS = 1024  # enough for the largest buffer


@component("udp")
class Udp(DecodingSpec):
    """Records from UDP datagrams. A datagram may hold several, and none spans two.

    On Linux, datagrams that the kernel had no room for are in the account, dropped as `kernel`.
    """

    listen: Endpoint = option("HOST:PORT. With only a port, on 127.0.0.1.", kw_only=False)
    buffer_mb: float = option(
        "The receive buffer, which rides out bursts, in MiB. Without CAP_NET_ADMIN the sysctl "
        "net.core.rmem_max limits it.",
        default=64,
        ge=0.01,
        le=1024,
        tunable=True,
    )

    def check(self) -> None:
        super().check()
        self.check_carried(in_messages=True)

    def build(self, context: Context) -> Source:
        return DatagramListener(self, context)


class DatagramListener(ThreadedSource):
    live = True

    def __init__(self, options: Udp, context: Context) -> None:
        self._options = options
        self._context = context
        self._socket: socket.socket | None = None
        self._gauges: dict[str, Any] = {}
        self._drops = 0
        self._successor: DatagramListener | None = None
        self._passes_on_state = False
        self._parser_state: State = None

    def hand_over(self, successor: Source, keeps_state: bool) -> bool:
        if not isinstance(successor, DatagramListener) or successor._socket or not self._socket:
            return False
        if host_and_port(successor._options.listen) != host_and_port(self._options.listen):
            return False
        successor._socket = self._socket.dup()
        self._successor, self._passes_on_state = successor, keeps_state
        return True

    async def open(self) -> None:
        bind = partial(bind_port, self._options.listen, socket.SOCK_DGRAM)
        self._socket = self._socket or await in_thread(bind)
        granted = _enlarge_buffer(self._socket, int(self._options.buffer_mb * 2**20))
        address = address_text(self._socket.getsockname())
        self._gauges = {"address": address, "buffer_bytes": granted, "datagrams": 0}

    async def close(self) -> None:
        if self._socket:
            self._socket.close()

    def gauges(self) -> dict[str, Any]:
        return dict(self._gauges)

    def readings(self) -> Generator[Reading, None, None]:
        assert self._socket is not None
        parser = self._options.new_parser(self._context, f"UDP {self._gauges['address']}")
        if self._parser_state is not None:
            parser.restore(self._parser_state)
        receiver, data = Receiver(self._socket.fileno()), np.empty(_BATCH_BYTES, np.uint8)
        for patience in self._rounds(self._socket):
            messages = _gather(receiver, patience, data)
            self._gauges["datagrams"] += len(messages)
            batch = parser.parse_messages(messages) if len(messages) else Batch()
            dropped = self._take_drops(self._socket)
            parser.tally.drop("kernel", dropped)
            if len(messages) or dropped:
                yield parser.reading(batch)
            if not patience and not len(messages):
                break
        parser.give_up()
        if successor := self._successor:  # it goes on with the templates of flow exporters, say
            successor._drops = self._drops
            successor._parser_state = unpack(pack(parser.save())) if self._passes_on_state else None
        yield parser.reading(Batch())

    def _rounds(self, listener: socket.socket) -> Iterator[float]:
        """How long each round may wait. After a stop, they only empty the kernel's queue."""
        while not self.stopping:
            yield _LINGER_SECONDS
        if self._successor:
            return
        with suppress(OSError):  # its address may have been taken away
            listener.connect(listener.getsockname())  # so that nothing new gets in
        yield from repeat(0, _DRAINING_ROUNDS)

    def _take_drops(self, listener: socket.socket) -> int:
        if not _LINUX:
            return 0
        (total,) = _MEMINFO.unpack(
            listener.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
        )
        dropped: int = (total - self._drops) % 2**32
        self._drops = total
        if dropped:
            limited = self._gauges["buffer_bytes"] < 0.99 * self._options.buffer_mb * 2**20
            self._context.warn(
                f"the kernel dropped {dropped:,} datagrams, because they came faster than they "
                f"were read. Raise {'the sysctl net.core.rmem_max' if limited else 'buffer_mb'}.",
                topic="kernel",
            )
        return dropped


def _gather(receiver: Receiver, seconds: float, data: Array) -> Messages:
    lengths, times = np.empty(_BATCH, np.int64), np.empty(_BATCH, np.int64)
    senders, ports = np.empty((_BATCH, 16), np.uint8), np.empty(_BATCH, np.uint16)
    count = receiver.gather(seconds, data, lengths, times, senders, ports)
    lengths = lengths[:count]
    addresses = Column(Kind.ADDRESS, senders[:count].copy().view(ADDRESS).ravel())
    starts = np.cumsum(lengths) - lengths
    filled = data[: lengths.sum()].data
    return Messages(filled, starts, lengths, addresses, times[:count].copy(), ports=ports[:count])


def _enlarge_buffer(listener: socket.socket, size: int) -> int:
    """Returns the size that was granted."""
    asked = size // 2 if _LINUX else size  # Linux doubles it
    # Other systems refuse a size that is too large, where Linux takes the most that it may.
    for smaller in (asked, 4 << 20, 1 << 20):
        with suppress(OSError):
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, min(asked, smaller))
            break
    if _LINUX:
        with suppress(PermissionError):
            listener.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, asked)
    return listener.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)


udp = source_function(Udp)
