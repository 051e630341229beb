"""The `tcp` source: a listener, or a client that reconnects."""

import socket
import time
from functools import partial
from typing import TYPE_CHECKING

from streampipe.component import Context, Source, component, option, source_function
from streampipe.errors import OptionError, explain
from streampipe.sources.sockets.binding import bind_port
from streampipe.sources.sockets.listener import Listener
from streampipe.sources.sockets.streams import StreamSource, StreamSpec
from streampipe.sources.sockets.tls import Tls, TlsOption, as_tls
from streampipe.transport.endpoints import Endpoint, endpoint_text, host_and_port

if TYPE_CHECKING:
    import ssl

_CONNECT_SECONDS = 3
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 5.0


@component("tcp")
class Tcp(StreamSpec):
    """Records over TCP, from clients (`listen`) or from a server (`connect`).

    When the pipeline is full, senders are made to wait, so nothing is dropped.
    """

    listen: Endpoint | None = option(
        "HOST:PORT. With only a port, on 127.0.0.1.", default=None, kw_only=False
    )
    connect: Endpoint | None = option(
        "HOST:PORT of a server to read from, in place of `listen`. It reconnects until stopped.",
        default=None,
    )
    tls: TlsOption = option(
        "A listener needs `cert`. For a client, `true` is enough.", default=None
    )

    def check(self) -> None:
        super().check()
        if (self.listen is None) == (self.connect is None):
            raise OptionError((), 'give either listen or connect, as in listen: "127.0.0.1:9000"')
        if self.listen is not None and (tls := as_tls(self.tls)) and not tls.cert:
            raise OptionError("tls", "a listener needs a certificate: {cert: FILE, key: FILE}")

    def build(self, context: Context) -> Source:
        if self.connect is not None:
            return Client(self, context, self.connect, as_tls(self.tls))
        assert self.listen is not None
        bind = partial(bind_port, self.listen, socket.SOCK_STREAM)
        return Listener(self, context, bind, as_tls(self.tls))


class Client(StreamSource):
    def __init__(self, options: Tcp, context: Context, server: Endpoint, tls: Tls | None) -> None:
        super().__init__(options, context)
        self._server = host_and_port(server)
        self.address = endpoint_text(*self._server)
        self._tls = tls
        self._tls_context: ssl.SSLContext | None = None
        self._pause = _FIRST_PAUSE_SECONDS
        self._last_try = float("-inf")

    async def open(self) -> None:
        await super().open()
        self._tls_context = self._tls.context(listening=False) if self._tls else None

    def connect(self) -> None:
        waited = time.monotonic() - self._last_try
        if self.connections and waited > _LONGEST_PAUSE_SECONDS:
            self._pause = _FIRST_PAUSE_SECONDS  # a server that hangs up at once earns no reset
        if self.connections or self.stopping or waited < self._pause:
            return
        try:
            self._dial()
        except (OSError, UnicodeError) as error:
            self.tally.note("failed_connections")
            cause = "it did not answer" if isinstance(error, TimeoutError) else explain(error)
            problem = f"cannot connect to {self.address}: {cause}. Trying again."
            self.context.warn(problem, topic="connect")
        self._last_try = time.monotonic()
        self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)

    def _dial(self) -> None:
        peer = socket.create_connection(self._server, _CONNECT_SECONDS)
        try:
            host = peer.getpeername()[0]
            if self._tls and self._tls_context:
                name = self._tls.server_name or self._server[0]
                peer = self._tls_context.wrap_socket(peer, server_hostname=name)
            self.add(peer, self.address, host)
        except OSError:
            peer.close()
            raise


tcp = source_function(Tcp)
