"""Accepts connections, up to a limit."""

import selectors
import socket
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from streampipe.component import Context
from streampipe.errors import explain
from streampipe.sources.sockets.binding import address_text
from streampipe.sources.sockets.streams import POLL_SECONDS, StreamSource, StreamSpec
from streampipe.sources.sockets.tls import Tls
from streampipe.transport.threads import in_thread

if TYPE_CHECKING:
    import ssl

# So that a storm of connections cannot keep the open ones from being read.
_ACCEPTED_AT_ONCE = 128


class Listener(StreamSource):
    def __init__(
        self,
        spec: StreamSpec,
        context: Context,
        bind: Callable[[], socket.socket],
        tls: Tls | None = None,
    ) -> None:
        super().__init__(spec, context)
        self._bind = bind
        self._tls = tls
        self._tls_context: ssl.SSLContext | None = None
        self._listener: socket.socket | None = None
        self._accepted = 0
        self._accepted_after_stop = 0

    async def open(self) -> None:
        await super().open()
        assert self.selector is not None
        self._tls_context = self._tls.context(listening=True) if self._tls else None
        self._listener = await in_thread(self._bind)
        self.address = address_text(self._listener.getsockname())
        self.selector.register(self._listener, selectors.EVENT_READ)

    async def close(self) -> None:
        await super().close()
        if self._listener:
            self._listener.close()

    def connect(self) -> None:
        assert self._listener is not None
        # Those that were just accepted may have come and gone already. Read them before refusing.
        room = self.spec.max_connections - len(self.connections)
        for _ in range(min(room, _ACCEPTED_AT_ONCE) or 1):
            if self._accepted_after_stop > socket.SOMAXCONN:  # more than the backlog held
                return
            try:
                peer, address = self._listener.accept()
            except BlockingIOError:
                return
            except ConnectionError:
                continue
            except OSError as error:  # out of descriptors, most likely
                self.context.warn(f"cannot accept a connection: {explain(error)}", topic="accept")
                time.sleep(POLL_SECONDS)
                return
            self._admit(peer, address)

    def _admit(self, peer: socket.socket, address: object) -> None:
        self._accepted += 1
        self._accepted_after_stop += self.stopping
        host = address[0] if isinstance(address, tuple) else None
        origin = f"{self.address}, " + (
            f"from {address_text(address)}" if host else f"connection {self._accepted}"
        )
        if len(self.connections) >= self.spec.max_connections:
            peer.close()
            self.tally.note("refused_connections")
            problem = f"refused, because max_connections is {self.spec.max_connections}"
            self.context.warn(f"{origin}: {problem}", topic="refused")
            return
        try:
            if self._tls_context:
                peer.setblocking(False)
                peer = self._tls_context.wrap_socket(
                    peer, server_side=True, do_handshake_on_connect=False
                )
            self.add(peer, origin, host)
        except OSError as error:  # it was reset while it waited
            peer.close()
            self.tally.note("broken_connections")
            self.context.warn(f"{origin}: {explain(error)}", topic="connection")
