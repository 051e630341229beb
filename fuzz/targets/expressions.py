"""Expressions, checked and then evaluated over packets."""

from streampipe import Batch
from streampipe.batch import Kind
from streampipe.expressions import Expression
from streampipe.packets.decoder import PACKETS
from tests.samples import packets

SHORT_RUN = 2500

_MORE = Batch({"name": ["Ab", None, "", "é"] * 2, "x": [0.0, -1.5, 1e308, None] * 2})
_BATCH = packets().take(slice(len(_MORE))).with_columns(_MORE.columns)
_SCHEMA = PACKETS.with_columns({"name": Kind.TEXT, "x": Kind.FLOAT})


def seeds():
    return [
        b"proto == tcp and not (dst_port in [80, 443] or length >= 1500)",
        b"src in [10.0.0.0/8, 2001:db8::/32] or dst != 192.0.2.1",
        b"tcp_flags & 0x12 == 2 and vlan != null and `length` not in [1]",
        b"(length * 8 + 1) / (ttl - 64) % 3 - -x > 200ms",
        b"if(x < 0, abs(x), coalesce(vlan, 1)) + min(ttl, 2) * max(x, 1e9)",
        b"round(sqrt(length)) + floor(log(x)) + ceil(x)",
        b"contains(lower(name), 'a') or startswith(name, \"A\\n\") or len(name) > 1",
        b"name in ['Ab', ''] and endswith(name, 'b')",
        b"subnet(src, 24, 64) == '10.0.0.0/24' or prefix(dst, 16) == 192.0.0.0",
        b"ts - 5s > '2026-01-05T10:00:00Z'",
    ]


def read(data: bytes) -> None:
    expression = Expression(data.decode(errors="surrogateescape"))
    list(expression.uses())
    expression.kind(_SCHEMA)
    assert len(expression.evaluate(_BATCH).to_list()) == len(_BATCH)
