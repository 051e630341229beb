"""The options that every source of packets shares."""

from collections.abc import Sequence
from typing import Annotated, Any, TypeAlias

from streampipe.batch import Schema
from streampipe.component import Context, SourceSpec, option
from streampipe.component.options import Checked, options
from streampipe.component.spellings import as_list
from streampipe.errors import suggest
from streampipe.packets.decoder import PACKETS, PacketDecoder

_TUNNELS = ("vxlan", "gre", "ipip")


def _ports(given: Any) -> list[int]:
    ports = as_list(given)
    if not ports or not all(type(port) is int and 0 <= port < 1 << 16 for port in ports):
        raise ValueError(f"give a port from 0 to 65535 or a list of them, not {given!r:.60}")
    return ports


def _tunnels(given: Any) -> list[str]:
    kinds = list(_TUNNELS) * given if isinstance(given, bool) else as_list(given)
    for kind in kinds:
        if kind not in _TUNNELS:
            raise ValueError(
                f"{kind!r:.60} is not a kind of tunnel. {suggest(str(kind), _TUNNELS)}"
            )
    return kinds


def _one_or_more(item: dict[str, Any], *others: dict[str, Any]) -> dict[str, Any]:
    return {"anyOf": [*others, item, {"type": "array", "items": item}]}


Ports: TypeAlias = Annotated[
    int | Sequence[int],
    Checked(_ports, _one_or_more({"type": "integer", "minimum": 0, "maximum": 65535})),
]
Tunnels: TypeAlias = Annotated[
    bool | str | Sequence[str],
    Checked(_tunnels, _one_or_more({"enum": list(_TUNNELS)}, {"type": "boolean"})),
]


@options
class PacketSpec(SourceSpec):
    """A base for a source that hands frames to a `PacketDecoder`."""

    tunnels: Tunnels = option(
        "The tunnels to decode inside: vxlan, gre, ipip, or true for all. It adds the columns "
        "`outer_src`, `outer_dst` and `tunnel_id`.",
        default=False,
        tunable=True,
    )
    vxlan_ports: Ports = option(
        "The UDP ports that carry VXLAN.", default=(4789, 8472), tunable=True
    )

    def columns(self) -> Schema:
        if not self.tunnels:
            return PACKETS
        from streampipe.packets.tunnels import TUNNELLED

        return TUNNELLED

    def new_decoder(self, context: Context) -> PacketDecoder:
        if not self.tunnels:
            return PacketDecoder(context)
        from streampipe.packets.tunnels import TunnelDecoder

        return TunnelDecoder(context, _tunnels(self.tunnels), as_list(self.vxlan_ports))
