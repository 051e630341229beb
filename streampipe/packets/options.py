"""The options that every source of packets shares."""

from collections.abc import Sequence
from typing import Annotated, Any, TypeAlias

from streampipe.batch import Schema
from streampipe.component import Context, SourceSpec, option
from streampipe.component.options import Checked, options
from streampipe.component.spellings import as_list
from streampipe.errors import suggest
from streampipe.packets.decoder import PACKETS, TUNNELLED, PacketDecoder
from streampipe.packets.tunnels import KINDS, VXLAN_PORTS


def _ports(given: Any) -> list[int]:
    ports = [int(port) if str(port).isdecimal() else port for port in as_list(given)]
    if not ports or not all(type(port) is int and 0 <= port < 1 << 16 for port in ports):
        raise ValueError(f"give a port from 0 to 65535 or a list of them, not {given!r:.60}")
    return ports


def _tunnels(given: Any) -> list[str]:
    kinds = as_list(given)
    if len(kinds) == 1 and (switch := str(kinds[0]).lower()) in ("true", "false"):  # text, by --set
        return list(KINDS) if switch == "true" else []
    for kind in kinds:
        if kind not in KINDS:
            raise ValueError(f"{kind!r:.60} is not a kind of tunnel. {suggest(str(kind), KINDS)}")
    return kinds


def _one_or_more(item: dict[str, Any], *others: dict[str, Any]) -> dict[str, Any]:
    return {"anyOf": [*others, item, {"type": "array", "items": item}]}


Ports: TypeAlias = Annotated[
    int | Sequence[int],
    Checked(_ports, _one_or_more({"type": "integer", "minimum": 0, "maximum": 65535})),
]
Tunnels: TypeAlias = Annotated[
    bool | str | Sequence[str],
    Checked(_tunnels, _one_or_more({"enum": list(KINDS)}, {"type": "boolean"})),
]


@options
class PacketSpec(SourceSpec):
    """A base for a source that hands frames to a `PacketDecoder`."""

    tunnels: Tunnels = option(
        f"The tunnels to decode inside: {', '.join(KINDS)}, or true for all. It adds the columns "
        "`outer_src`, `outer_dst`, `tunnel_id` and `vni`.",
        default=False,
        tunable=True,
    )
    vxlan_ports: Ports = option(
        "The UDP ports that carry VXLAN.", default=VXLAN_PORTS, tunable=True
    )

    def columns(self) -> Schema:
        return TUNNELLED if self.tunnels else PACKETS

    def new_decoder(self, context: Context) -> PacketDecoder:
        return PacketDecoder(context, _tunnels(self.tunnels), as_list(self.vxlan_ports))
