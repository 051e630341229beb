"""Traffic that the decoder could not look into: its names in the account, and advice on it."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from streampipe.batch.arrays import Array
from streampipe.component import Context, Tally
from streampipe.packets._packet import Obstacle, Registry
from streampipe.packets._tunnels import Tunnel
from streampipe.packets.tunnels import KINDS, TUNNELS

# Each name is a key in the report and a label in Prometheus, and the wire chooses them.
MAX_NAMES = 32
_OTHERS = "other_unknown"
_UNOPENED = "unopened_"
_HINT_SHARE = 0.05
_NUMBERS = {
    Registry.ETHERTYPE: "{:#06x}",
    Registry.LINK_TYPE: "{}",
    Registry.PPP_PROTOCOL: "{:#06x}",
    Registry.LLC_SAP: "{:#04x}",
    Registry.ADDRESS_FAMILY: "{}",
    Registry.IP_PROTOCOL: "{}",
}
_PREFIXES = (*(each.name.lower() for each in (*Registry, *Obstacle)), _OTHERS)
_FAMILIAR = {
    "ethertype_0x8137": "IPX",
    "ethertype_0x8892": "PROFINET",
    "ethertype_0x88a4": "EtherCAT",
    "ethertype_0x88b8": "GOOSE",
    "ethertype_0x88e1": "HomePlug",
    "ethertype_0x8906": "FCoE",
    "ethertype_0x8915": "RoCE",
    "ip_protocol_50": "ESP, encrypted",
    "ip_protocol_108": "IPComp",
    "link_type_201": "Bluetooth",
    "link_type_220": "USB",
    "link_type_227": "CAN",
    "link_type_249": "USB",
    "link_type_253": "netlink",
    "ppp_protocol_0x003d": "multilink",
    "ppp_protocol_0x00fd": "compressed or encrypted",
}


class UnreadCounter:
    """Notes what one source's packets hid, and warns of what hides much."""

    def __init__(self, context: Context, has_tunnels_option: bool) -> None:
        self._context = context
        self._has_tunnels_option = has_tunnels_option
        self._numbered: set[int] = set()
        self._totals: Counter[str] = Counter()
        self.packets = 0

    def count(self, layers: Array, tally: Tally) -> None:
        """`layers` has what stopped the decoder, for each packet in which something did."""
        distinct, first, counts = np.unique(layers, return_index=True, return_counts=True)
        numbered = distinct < Registry.UNOPENED
        links = distinct & 0xFFFF0000 == Registry.LINK_TYPE
        tally.note("unknown_link", counts[links].sum())
        newcomers = np.argsort(first[numbered])[: 2 * MAX_NAMES]
        for layer in distinct[numbered][newcomers].tolist():
            if len(self._numbered) < MAX_NAMES:
                self._numbered.add(layer)
        named = ~numbered | np.isin(distinct, list(self._numbered))
        tally.note(_OTHERS, counts[~named].sum())
        for layer, count in zip(distinct[named].tolist(), counts[named].tolist(), strict=True):
            tally.note(_name(layer), count)
            self._totals[_name(layer)] += count
        self._warn()

    def _warn(self) -> None:
        for name, count in self._totals.items():
            if name.startswith("link_type_"):
                problem = "is not decoded: its packets have only times and lengths"
                self._context.warn(f"{spelled_out(name)} {problem}", once=True)
            elif name.startswith("ethertype_") and 2 * count > self.packets > 100:
                problem = f"most packets have {spelled_out(name)}, which is not decoded"
                self._context.warn(problem, once=True)
        kinds = unopened_kinds(self._totals, self.packets) if self._has_tunnels_option else []
        if kinds:
            advice = f"The option `tunnels: true`, or `tunnels: [{', '.join(kinds)}]`, opens them."
            problem = f"much of the traffic is in {' and '.join(kinds)} tunnels, left unopened"
            self._context.warn(f"{problem}. {advice}", once=True)


def unread_of(noted: Mapping[str, int]) -> Iterator[tuple[str, int]]:
    """Those of a source's notes that count unread traffic, largest first."""
    return (each for each in Counter(noted).most_common() if each[0].startswith(_PREFIXES))


def unopened_kinds(noted: Mapping[str, int], packets: int) -> list[str]:
    """The kinds of tunnel that were not opened, and that carry enough to deserve a hint."""
    return [kind for kind in KINDS if noted.get(_UNOPENED + kind, 0) > _HINT_SHARE * packets]


def spelled_out(name: str) -> str:
    return name.replace("_", " ") + (f" ({_FAMILIAR[name]})" if name in _FAMILIAR else "")


def _name(layer: int) -> str:
    if layer >= min(Obstacle):
        return Obstacle(layer).name.lower()
    registry, number = Registry(layer & 0xFFFF0000), layer & 0xFFFF
    if registry is Registry.UNOPENED:
        return _UNOPENED + TUNNELS[Tunnel(number)].kind
    return f"{registry.name.lower()}_{_NUMBERS[registry].format(number)}"
