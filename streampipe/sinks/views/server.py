"""A sink that serves pages over HTTP, and the checks that every request must pass."""

from __future__ import annotations

import asyncio
import hmac
import logging
import os
import re
import socket
import time
from collections.abc import Awaitable, Callable, Mapping
from importlib import import_module
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import TYPE_CHECKING, Any, TypeAlias

from streampipe.component import Context, Duration, Sink, SinkSpec, option, seconds
from streampipe.component.context import log
from streampipe.component.options import options
from streampipe.component.spellings import Names, as_list
from streampipe.errors import OptionError, StreampipeError, printable
from streampipe.transport.endpoints import Endpoint, endpoint_text, host_and_port

if TYPE_CHECKING:
    from aiohttp import web

Route: TypeAlias = "Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]"

MAX_CONNECTIONS = 128
# The characters that need no quoting in a header, a cookie or a URL.
_TOKEN = re.compile(r"[A-Za-z0-9._~+/=-]{16,512}")
_HOST_HEADER = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+?)\.?)(?::\d*)?")
_POLL_SECONDS = 0.05
_CLOSING_SECONDS = 0.5
# aiohttp logs a traceback for each malformed request, which is the client's affair.
_http_log = logging.getLogger("streampipe.http")
_http_log.addFilter(lambda record: not _is_bad_request(record))


@options
class ServedSpec(SinkSpec):
    """The options of a sink that listens for HTTP."""

    listen: Endpoint = option("The address and port.", kw_only=False)
    token: str | None = option(
        "A secret of at least 16 characters that clients must show.", default=None, secret=True
    )
    hosts: Names = option(
        "Names that clients may use for this machine, besides its own, localhost and addresses.",
        default=(),
    )
    linger: Duration = option(
        "How long to go on serving after the input ends. Ctrl-C cuts it short.", default=0
    )

    def check(self) -> None:
        if self.token is not None and not _TOKEN.fullmatch(self.token):
            problem = "give 16 to 512 letters, digits and ._~+/=-, as `openssl rand -hex 16` does"
            raise OptionError("token", problem)

    @property
    def on_loopback(self) -> bool:
        host = host_and_port(self.listen)[0]
        address = _as_address(host)
        return address.is_loopback if address else host == "localhost"


class Served(Sink):
    """Requests only read what `write` has kept, so no client can hold the pipeline up."""

    outlives_run = False
    """Set by a caller that will call `stop_serving` itself, once the run is over."""

    def __init__(self, settings: ServedSpec, context: Context, routes: Mapping[str, Route]) -> None:
        # Loaded now, because in `open` the sources are already filling their buffers.
        import_module("aiohttp.web")
        self.url = ""
        self.ended, self._begun = False, context.on_its_own
        self._settings = settings
        self._context = context
        self._routes = routes
        self._probes = {"/-/healthy": self._healthy, "/-/ready": self._ready}
        self._host, self._port = host_and_port(settings.listen)
        names = ("localhost", socket.gethostname(), self._host, *as_list(settings.hosts))
        self._names = {name.lower().removesuffix(".") for name in names}
        self._runner: web.ServerRunner | None = None

    async def open(self) -> None:
        from aiohttp import web

        class Bounded(web.Server):
            def connection_made(self, handler: Any, transport: asyncio.Transport) -> None:
                # The oldest gives way, so that idle connections cannot lock a scraper out.
                connected = [each.transport for each in self.connections if each.transport]
                if len(connected) >= MAX_CONNECTIONS:
                    next((each for each in connected if not each.is_closing()), transport).abort()
                super().connection_made(handler, transport)

        server = Bounded(self._answer, access_log=None, logger=_http_log)
        self._runner = web.ServerRunner(server, shutdown_timeout=_CLOSING_SECONDS)
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, self._host, self._port).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            where = endpoint_text(self._host, self._port)
            raise StreampipeError(f"cannot listen on {where}: {cause}") from error
        self._port = self._runner.addresses[0][1]
        self.url = f"http://{endpoint_text(self._host, self._port)}"
        log.info("%s: serving %s%s", self._context.name, self.url, next(iter(self._routes)))

    async def begin(self) -> None:
        self._begun = True

    async def retire(self) -> None:
        await self.stop_serving()

    async def finish(self) -> None:
        self.ended = True
        until = time.monotonic() + (0 if self.outlives_run else seconds(self._settings.linger))
        while time.monotonic() < until and not self._interrupted():  # noqa: ASYNC110
            await asyncio.sleep(_POLL_SECONDS)

    async def close(self) -> None:
        if not self.outlives_run:
            await self.stop_serving()

    async def stop_serving(self) -> None:
        if runner := self._runner:
            self._runner, self.url = None, ""
            await runner.cleanup()

    def _interrupted(self) -> bool:
        return bool(self._context.status().get("interrupted"))

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        if not self._knows(request.headers.get("Host", "")):
            return plain(403, "This host name is not allowed. Add it to the sink's `hosts` option.")
        if request.method not in ("GET", "HEAD"):
            return plain(405, "Only GET and HEAD are allowed.", {"Allow": "GET, HEAD"})
        if probe := self._probes.get(request.path):
            return probe()
        if refusal := self._check_token(request):
            return refusal
        if route := self._routes.get(request.path):
            return await route(request)
        return plain(404, f"Nothing is here. Try {next(iter(self._routes))}")

    def _knows(self, header: str) -> bool:
        """A stranger's page can point its own name at this machine, but an address is no name."""
        found = _HOST_HEADER.fullmatch(header.lower())
        host = (found[1] or found[2]) if found else ""
        return host in self._names or _as_address(host) is not None

    def _check_token(self, request: web.BaseRequest) -> web.Response | None:
        if (token := self._settings.token) is None:
            return None

        def is_token(given: str) -> bool:
            return given.isascii() and hmac.compare_digest(given, token)

        cookie = f"streampipe_{self._port}"  # browsers share cookies between ports
        if is_token(request.query.get("token", "").replace(" ", "+")):
            # The token moves to a cookie, so that it does not stay in the address bar.
            moved = plain(303, "Signed in.", {"Location": f".{next(iter(self._routes))}"})
            moved.set_cookie(cookie, token, httponly=True, samesite="Lax")
            return moved
        scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
        shown = bearer.strip() if scheme.lower() == "bearer" else request.cookies.get(cookie, "")
        if is_token(shown):
            return None
        advice = "A token is needed. Add ?token=... to the address, or send it as a Bearer token."
        return plain(401, advice, {"WWW-Authenticate": "Bearer"})

    def _healthy(self) -> web.Response:
        return plain(200, "Healthy.")

    def _ready(self) -> web.Response:
        """A probe needs no token. So where there is one, it names nodes but gives no details."""
        status = self._context.status()
        if self.ended or status.get("interrupted"):
            return plain(503, "The input has ended." if self.ended else "Stopping.")
        if not self._begun:
            return plain(503, "Starting.")
        private = self._settings.token is not None
        problems = [
            f"{name} is not working" if private else f"{name}: {printable(node['problem'])}"
            for name, node in status.get("nodes", {}).items()
            if node.get("problem")
        ]
        return plain(503, "\n".join(problems)) if problems else plain(200, "Ready.")


def plain(status: int, text: str, headers: Mapping[str, str] | None = None) -> web.Response:
    from aiohttp import web

    return web.Response(status=status, text=f"{text}\n", headers=headers)


def _as_address(host: str) -> IPv4Address | IPv6Address | None:
    try:
        return ip_address(host)
    except ValueError:
        return None


def _is_bad_request(record: logging.LogRecord) -> bool:
    from aiohttp.http import HttpProcessingError

    return bool(record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
