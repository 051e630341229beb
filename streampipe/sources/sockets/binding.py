"""Binds sockets, with errors that name the address."""

import errno
import os
import socket
import stat
from contextlib import suppress

from streampipe.errors import StreampipeError, explain
from streampipe.transport.endpoints import Endpoint, endpoint_text, host_and_port

_ADVICE = {
    errno.EADDRINUSE: "it is already in use",
    errno.EADDRNOTAVAIL: "no interface of this machine has that address",
}


def bind_port(endpoint: Endpoint, kind: socket.SocketKind) -> socket.socket:
    """It may block to look up a name."""
    host, port = host_and_port(endpoint)
    where = f"{'TCP' if kind == socket.SOCK_STREAM else 'UDP'} {endpoint_text(host, port)}"
    try:
        # IPv4 first, since that is where most senders look for "localhost".
        family, _, _, _, address = min(socket.getaddrinfo(host, port, type=kind))
        return _bound(family, kind, address)
    except PermissionError:
        advice = "permission denied. A port below 1024 needs root or CAP_NET_BIND_SERVICE."
        raise StreampipeError(f"cannot listen on {where}: {advice}") from None
    except (OSError, UnicodeError) as error:
        raise _refusal(where, error) from None


def bind_path(path: str) -> socket.socket:
    """Takes the place of a socket file that nothing listens on, as a crash leaves behind."""
    try:
        with suppress(FileNotFoundError):
            if not stat.S_ISSOCK(os.lstat(path).st_mode):
                raise StreampipeError(f"cannot listen on {path}: it exists, and is not a socket")
            with socket.socket(socket.AF_UNIX) as probe:
                probe.setblocking(False)
                if probe.connect_ex(path) == errno.ECONNREFUSED:
                    os.unlink(path)
        return _bound(socket.AF_UNIX, socket.SOCK_STREAM, path)
    except OSError as error:
        raise _refusal(path, error) from None


def address_text(address: object) -> str:
    return endpoint_text(*address[:2]) if isinstance(address, tuple) else str(address)


def _bound(family: int, kind: int, address: str | tuple[object, ...]) -> socket.socket:
    bound = socket.socket(family, kind)
    try:
        if kind == socket.SOCK_STREAM:  # for UDP it would let two listeners split the datagrams
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.bind(address)
        if kind == socket.SOCK_STREAM:
            bound.listen(socket.SOMAXCONN)
    except OSError:
        bound.close()
        raise
    bound.setblocking(False)
    return bound


def _refusal(where: str, error: Exception) -> StreampipeError:
    cause = _ADVICE.get(getattr(error, "errno", 0)) or explain(error)
    return StreampipeError(f"cannot listen on {where}: {cause}")
