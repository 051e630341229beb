"""Network addresses as people write them: HOST:PORT, [::1]:PORT, or just a port."""

import re
from typing import Annotated, Any, TypeAlias

from streampipe.component.options import Checked

LOOPBACK = "127.0.0.1"
_ENDPOINT = re.compile(r"(?:(?:\[([0-9A-Fa-f:.]+(?:%[\w.-]+)?)\]|([\w.-]*)):)?([0-9]{1,9})")
_LONGEST_HOST = 253


def host_and_port(endpoint: "Endpoint") -> tuple[str, int]:
    """With no host, this machine alone. Raises ValueError for anything that is not an endpoint.

    >>> host_and_port("[::1]:9000"), host_and_port(":9000")
    (('::1', 9000), ('127.0.0.1', 9000))
    """
    found = _ENDPOINT.fullmatch(str(endpoint).strip()) if type(endpoint) in (str, int) else None
    if found is None or len(host := found[1] or found[2] or LOOPBACK) > _LONGEST_HOST:
        raise ValueError(
            f"{endpoint!r:.60} is not a host and port. "
            'Write it like "127.0.0.1:9000", "[::1]:9000" or 9000.'
        )
    if (port := int(found[3])) > 65535:
        raise ValueError(f"the port {port} is not between 0 and 65535")
    return host, port


def endpoint_text(host: str, port: int) -> str:
    """The spelling that `host_and_port` reads, and that a URL takes."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _checked(endpoint: Any) -> Any:
    host_and_port(endpoint)
    return endpoint


Endpoint: TypeAlias = Annotated[str | int, Checked(_checked, {"type": ["string", "integer"]})]
