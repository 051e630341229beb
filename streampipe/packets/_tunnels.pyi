from enum import IntEnum

class Tunnel(IntEnum):
    NO_TUNNEL = 0
    IP_IN_IP = 1
    ETHERNET_IN_IP = 2
    ETHERIP = 3
    GRE = 4
    MPLS_IN_IP = 5
    VXLAN = 6
    VXLAN_GPE = 7
    GENEVE = 8
    GTP_U = 9
    L2TP = 10
    L2TP_IN_IP = 11
    CAPWAP = 12
    TZSP = 13
    HP_ERM = 14
    JUNIPER_MIRROR = 15
    LISP = 16
    TEREDO = 17
    AYIYA = 18
    AMT = 19

class Carriers:
    def add_protocol(self, protocol: int, tunnel: Tunnel) -> None: ...
    def add_port(self, port: int, tunnel: Tunnel, two_way: bool) -> None: ...
    def open(self, tunnel: Tunnel) -> None: ...
