"""The kinds of tunnel that a user can name, and the protocols and ports that carry each."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from streampipe.packets._tunnels import Carriers, Tunnel

VXLAN_PORTS = (4789, 8472)


class Carried(NamedTuple):
    kind: str
    protocols: tuple[int, ...] = ()
    ports: tuple[int, ...] = ()
    two_way: bool = False
    """Whether replies come from the port, as with a client and a server."""


TUNNELS: Mapping[Tunnel, Carried] = {
    Tunnel.VXLAN: Carried("vxlan"),  # its ports are an option
    Tunnel.VXLAN_GPE: Carried("vxlan", ports=(4790,)),
    Tunnel.GRE: Carried("gre", protocols=(47,), ports=(4754,)),
    Tunnel.IP_IN_IP: Carried("ipip", protocols=(4, 41)),
    Tunnel.GENEVE: Carried("geneve", ports=(6081,)),
    Tunnel.GTP_U: Carried("gtp", ports=(2152,), two_way=True),
    Tunnel.ETHERIP: Carried("etherip", protocols=(97,)),
    Tunnel.ETHERNET_IN_IP: Carried("etherip", protocols=(143,)),
    Tunnel.MPLS_IN_IP: Carried("mpls", protocols=(137,), ports=(6635,)),
    Tunnel.L2TP: Carried("l2tp", ports=(1701,), two_way=True),
    Tunnel.L2TP_IN_IP: Carried("l2tp", protocols=(115,)),
    Tunnel.CAPWAP: Carried("capwap", ports=(5247,), two_way=True),
    Tunnel.TZSP: Carried("tzsp", ports=(37008,)),
    Tunnel.HP_ERM: Carried("erm", ports=(7932,)),
    Tunnel.JUNIPER_MIRROR: Carried("jmirror", ports=(30030,)),
    Tunnel.LISP: Carried("lisp", ports=(4341,)),
    Tunnel.TEREDO: Carried("teredo", ports=(3544,), two_way=True),
    Tunnel.AYIYA: Carried("ayiya", ports=(5072,), two_way=True),
    Tunnel.AMT: Carried("amt", ports=(2268,), two_way=True),
}
KINDS = tuple(dict.fromkeys(carried.kind for carried in TUNNELS.values()))


def carriers(opened: Collection[str], vxlan_ports: Collection[int]) -> Carriers:
    table = Carriers()
    for tunnel, carried in TUNNELS.items():
        for protocol in carried.protocols:
            table.add_protocol(protocol, tunnel)
        for port in carried.ports:
            table.add_port(port, tunnel, carried.two_way)
        if carried.kind in opened:
            table.open(tunnel)
    for port in vxlan_ports:
        table.add_port(port, Tunnel.VXLAN, False)
    return table
