"""The `interface` source: live capture on Linux."""

import socket
import sys
import time
from collections.abc import Generator
from contextlib import suppress
from typing import Any

from streampipe.batch import Batch
from streampipe.component import (
    Context,
    Reading,
    Source,
    Tally,
    Wanted,
    component,
    option,
    source_function,
)
from streampipe.errors import OptionError, StreampipeError, suggest
from streampipe.packets.decoder import PacketDecoder, wants_payloads
from streampipe.packets.options import PacketSpec
from streampipe.sources.capturing import filters
from streampipe.sources.capturing.ring import Ring
from streampipe.sources.threaded import ThreadedSource
from streampipe.transport.threads import in_thread

ANY = "any"
_WHOLE_PACKET = 262_144
# Two VLAN tags, a tunnel over IPv6 and the headers inside it come to about 150 bytes.
_HEADERS = 256
_ETHERNET_HARDWARE = (1, 772)  # loopback has Ethernet headers too
_POLL_SECONDS, _DRAIN_SECONDS = 0.1, 2


@component("interface")
class Interface(PacketSpec):
    """Packets captured live on Linux, which needs root or CAP_NET_RAW.

    Packets that the kernel had no room for are in the account, dropped as `kernel`.
    """

    name: str = option('The interface, or "any" for all.', kw_only=False, min_length=1)
    filter: str | None = option(
        "Which packets to capture, in tcpdump's syntax. It needs libpcap.",
        default=None,
        max_length=1 << 16,
    )
    snap_length: int | None = option(
        "The most bytes to keep of a packet. By default, as many as the pipeline reads.",
        default=None,
        ge=16,
        le=_WHOLE_PACKET,
    )
    promiscuous: bool = option(
        'Also capture what is addressed to other hosts. It has no effect on "any".', default=True
    )
    buffer_mb: int = option(
        "The size of the kernel's ring, which rides out bursts, in MiB.", default=64, ge=1, le=2048
    )

    def check(self) -> None:
        if self.filter:
            if "\0" in self.filter:
                raise OptionError("filter", "it holds a null character")
            filters.check_syntax(self.filter, cooked=self.name == ANY)

    def build(self, context: Context) -> Source:
        return Capture(self, context, self.new_decoder(context))


class Capture(ThreadedSource):
    live = True

    def __init__(self, options: Interface, context: Context, decoder: PacketDecoder) -> None:
        self._options = options
        self._context = context
        self._decoder = decoder
        self._snap_length = options.snap_length or _bytes_read(context.wanted)
        self._ring: Ring | None = None
        self._index: int | None = None
        self._cooked = self._has_filter = self._is_down = False

    async def open(self) -> None:
        name = self._options.name
        pipe = f"read `tcpdump -i {name} -U -w -` with the pcap source, whose path is then -"
        if not sys.platform.startswith("linux"):
            raise StreampipeError(f"live capture needs Linux. On this system, {pipe}.")
        if name != ANY and name not in (known := [name for _, name in socket.if_nameindex()]):
            raise StreampipeError(f'there is no interface "{name}". {suggest(name, [*known, ANY])}')
        try:
            await self._start()
        except PermissionError:
            raise StreampipeError(
                f"capturing on {name} needs the capability CAP_NET_RAW. Run as root, or grant it "
                "(systemd: AmbientCapabilities=CAP_NET_RAW; Docker: --cap-add NET_RAW), "
                f"or {pipe}."
            ) from None
        except OSError as error:
            raise StreampipeError(f"cannot capture on {name}: {error.strerror}") from error

    async def close(self) -> None:
        if self._ring:
            self._ring.close()

    def can_give(self, wanted: Wanted) -> bool:
        return (self._options.snap_length or _bytes_read(wanted)) <= self._snap_length

    def gauges(self) -> dict[str, Any]:
        backlog = max(self._ring.waiting, 0) if self._ring else 0
        return {"interface": self._options.name, "backlog": backlog}

    def readings(self) -> Generator[Reading, None, None]:
        ring = self._ring
        assert ring is not None
        while not self.stopping:
            if not ring.wait(_POLL_SECONDS):
                self._note_link(up=False)
            if reading := self._take(ring):
                yield reading
            if (self._is_down or not reading) and self._options.name != ANY:
                self._follow_link(ring)
        # Let nothing more in, and read what is there, so that captured + dropped = passed.
        filters.attach(ring.socket, filters.keep_first(0))
        quiet_since = time.monotonic()
        while time.monotonic() - quiet_since < _DRAIN_SECONDS:
            ring.wait(_POLL_SECONDS if ring.waiting > 0 else 0)
            if reading := self._take(ring):
                yield reading
                quiet_since = time.monotonic()
            if ring.waiting <= 0:
                return

    async def _start(self) -> None:
        options = self._options
        # libpcap writes filters for other kinds of link as if their headers had been taken off.
        self._cooked = bool(options.filter) and not _is_ethernet(options.name)
        ring = self._ring = Ring(options.buffer_mb << 20, self._snap_length, self._cooked)
        await in_thread(lambda: self._attach_filter(ring))
        if options.name == ANY:
            ring.bind("", promiscuous=False)
        else:
            self._index = socket.if_nametoindex(options.name)
            ring.bind(options.name, options.promiscuous)

    def _attach_filter(self, ring: Ring) -> None:
        """While the filter cannot be compiled, no packet passes."""
        name, expression, size = self._options.name, self._options.filter, self._snap_length
        program = (
            filters.compile_for(name, expression, size, self._cooked)
            if expression
            else filters.keep_first(size)
        )
        self._has_filter = program is not None
        filters.attach(
            ring.socket, filters.SKIP_LOOPBACK_COPIES + (program or filters.keep_first(0))
        )

    def _take(self, ring: Ring) -> Reading | None:
        tally = Tally()
        with ring.taken() as frames:
            batch = self._decoder.decode(ring.data, frames, tally) if len(frames.start) else Batch()
        if dropped := ring.take_drops():
            tally.drop("kernel", dropped)
            self._context.warn(
                f"the kernel dropped {dropped:,} packets, because they came faster than they were "
                "read. Raise buffer_mb, or narrow the filter.",
                topic="kernel",
            )
        return Reading(batch, tally=tally) if len(batch) or dropped else None

    def _follow_link(self, ring: Ring) -> None:
        """An interface that is deleted and made again, as a VPN's is, has a new index."""
        with suppress(OSError):
            if (index := socket.if_nametoindex(self._options.name)) != self._index:
                ring.bind(self._options.name, self._options.promiscuous)
                self._index = index
        if (up := ring.is_up(self._options.name)) and not self._has_filter:
            self._attach_filter(ring)
        self._note_link(up and self._has_filter)

    def _note_link(self, up: bool) -> None:
        if up == self._is_down:
            self._is_down = not up
            self._context.problem = None if up else f"{self._options.name} is down"
            state = "up again" if up else "down. Waiting for it."
            self._context.warn(f"{self._options.name} is {state}", topic=state)


def _bytes_read(wanted: Wanted) -> int:
    """Copying less of each packet is invisible unless a later node reads its bytes or its size."""
    is_read = wants_payloads(wanted) or "frame" in wanted.names
    return _WHOLE_PACKET if is_read or "captured" in wanted else _HEADERS


def _is_ethernet(name: str) -> bool:
    if name == ANY:
        return False
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as probe:
        probe.bind((name, 0))
        return probe.getsockname()[3] in _ETHERNET_HARDWARE


interface = source_function(Interface)
