"""Every link and tunnel that is decoded, as a function that wraps an IP packet in it."""

import socket
import struct
import zlib

from tests.support import udp_frame

MACS = bytes.fromhex("001b21aabb02 001b21aabb01")  # tshark tells pseudowires apart by the vendor
SNAP = bytes.fromhex("aaaa03 000000 0800")
OUTER_SRC, OUTER_DST = "192.0.2.8", "192.0.2.9"


def prefix(text):
    return bytes.fromhex(text).__add__


def ethernet(packet):
    return MACS + (b"\x86\xdd" if packet[0] >> 4 == 6 else b"\x08\x00") + packet


def with_checksum(packet):
    frame = ethernet(packet).ljust(60, b"\0")
    return frame + struct.pack("<I", zlib.crc32(frame))


def tagged(text):
    """An Ethernet frame in which `text` comes between the addresses and the packet."""
    return prefix(MACS.hex() + text)


def bridged(text):
    return lambda packet: tagged(text)(ethernet(packet))


def with_length(body):
    return MACS + struct.pack(">H", len(body)) + body


def pppoe(packet):
    return struct.pack(">4H", 0x1100, 1, len(packet) + 2, 0x21) + packet


def isl(packet):
    frame = with_checksum(packet)
    header = bytes.fromhex("01000c000000") + MACS[6:] + struct.pack(">H", len(frame) + 12)
    return header + bytes.fromhex("aaaa03 00000c 000a 0000 0000") + frame


def wifi(packet, control="0801", after=""):
    return bytes.fromhex(control + "0000" + MACS.hex() + "020000000003 1000" + after) + (
        SNAP + packet
    )


def aggregated_wifi(packet):
    return wifi(packet, "8801", f"8000 {MACS.hex()} {len(packet) + 8:04x}")


def nflog(packet, order="<", family=2):
    def attribute(kind, value):
        return struct.pack(order + "HH", len(value) + 4, kind) + value + bytes(-len(value) % 4)

    attributes = attribute(1, b"\x08\x00\x01\x00") + attribute(10, b"drop\0") + attribute(9, packet)
    return bytes([family, 0, 0, 5]) + attributes


def erf(packet):
    frame = ethernet(packet)
    header = struct.pack(">QBBHHH", 0, 0x82, 4, 26 + len(frame), 0, len(frame))
    return header + bytes.fromhex("0e00000000000000 0000") + frame


def pktap(packet):
    return struct.pack("<3I", 108, 1, 1) + b"en0".ljust(96, b"\0") + ethernet(packet)


def under(text, wrap):
    return lambda packet: bytes.fromhex(text) + wrap(packet)


# name -> the link type, and what makes a frame
LINKS = {
    "Ethernet": (1, ethernet),
    "VLAN": (1, tagged("8100 0007 0800")),
    "QinQ": (1, tagged("88a8 0007 8100 0009 0800")),
    "old QinQ": (1, tagged("9100 0007 8100 0009 0800")),
    "LLC/SNAP": (1, lambda packet: with_length(SNAP + packet)),
    "jumbo LLC": (1, tagged("8870" + SNAP.hex())),
    "MPLS": (1, tagged("8847 00010040 00020140")),
    "pseudowire": (1, bridged("8847 00020140 00000000")),
    "pseudowire with no control word": (1, bridged("8847 00020140")),
    "PPPoE": (1, lambda packet: tagged("8864")(pppoe(packet))),
    "VN-Tag": (1, tagged("8926 00000014 8100 0007 0800")),
    "E-Tag": (1, tagged("893f 000000010000 0800")),
    "FabricPath": (1, under(MACS.hex() + "8903 0060", with_checksum)),
    "PBB": (1, bridged("88a8 0007 88e7 00000064")),
    "TRILL": (1, bridged("22f3 0060 0001 0002 00000000")),
    "NSH": (1, tagged("894f 0fc2 0201 000001ff")),
    "MACsec": (1, lambda p: tagged("88e5 2000 00000001 0200000000010001 0800")(p) + bytes(16)),
    "TrustSec": (1, tagged("8909 0101 0001 0005 0800")),
    "ISL": (1, isl),
    "HSR": (1, lambda packet: tagged(f"892f {len(packet) + 6:04x} 0001 0800")(packet)),
    "R-Tag": (1, tagged("f1c1 0000 0001 0800")),
    "Arista": (1, tagged("d28b 0001 0010 0000000100000002 0800")),
    "Arista, 48 bits": (1, tagged("d28b 0001 0020 000100000002 0800")),
    "Gigamon": (1, tagged("22e5 05 0102003c 0800")),
    "Lab Manager": (1, tagged("88de 000000000000" + MACS.hex() + "00000000 0800")),
    "preamble": (274, under("55555555555555d5", with_checksum)),
    "netANALYZER": (240, under("00040000", with_checksum)),
    "raw": (101, bytes),
    "IPv4": (228, bytes),
    "loopback": (0, prefix("02000000")),
    "OpenBSD loopback": (108, prefix("00000002")),
    "SLL": (113, prefix("0000 0001 0006 0200000000010000 0800")),
    "SLL2": (276, prefix("0800 0000 00000002 0001 00 06 0200000000010000")),
    "NFLOG": (239, nflog),
    "pflog": (117, prefix("3d020100" + "00" * 60)),
    "enc": (109, prefix("02000000 00000001 00000000")),
    "ipnet": (226, lambda packet: struct.pack(">BBHI16x", 1, 2, 0, len(packet)) + packet),
    "PKTAP": (258, pktap),
    "PPI": (192, under("0000 0800 69000000", wifi)),
    "ERF": (197, erf),
    "Juniper Ethernet": (178, under("4d4743 80 0003 030101", ethernet)),
    "Juniper with no link header": (178, prefix("4d4743 02 02000000")),
    "Juniper PPP": (179, prefix("4d4743 00 ff03 0021")),
    "Juniper HDLC": (181, prefix("4d4743 00 0f00 0800")),
    "802.11": (105, wifi),
    "802.11 with four addresses": (105, lambda packet: wifi(packet, "8803", "020000000004 0000")),
    "802.11 with HT control": (105, lambda packet: wifi(packet, "8881", "0000 00000000")),
    "802.11 aggregate": (105, aggregated_wifi),
    "802.11 mesh": (105, lambda packet: wifi(packet, "8803", "020000000004 0001 001f01000000")),
    "radiotap": (127, under("0000 0800 00000000", wifi)),
    "radiotap with padding": (
        127,
        under(
            "0000 1900 03000080 00000000 00000000 0100000000000000 20",
            lambda packet: wifi(packet, "8801", "0000 ffff"),
        ),
    ),
    "Prism": (119, under("44000000 90000000" + "00" * 136, wifi)),
    "AVS": (163, under("80211001 00000040" + "00" * 56, wifi)),
    "PPP": (9, prefix("ff03 0021")),
    "PPP, compressed": (9, prefix("21")),
    "PPP, bridged": (9, under("ff03 0031 0001", ethernet)),
    "PPP in HDLC": (50, prefix("ff03 0021")),
    "PPP with a direction": (204, prefix("01 ff03 0021")),
    "bare PPPoE": (51, pppoe),
    "Cisco HDLC": (104, prefix("0f00 0800")),
    "Frame Relay": (107, prefix("1841 03cc")),
    "Cisco Frame Relay": (107, prefix("1841 0800")),
    "ATM": (100, prefix(SNAP.hex())),
    "ATM, bridged": (100, under("aaaa03 0080c2 0007 0000", ethernet)),
    "Linux ATM": (106, bytes),
    "SunATM": (123, prefix("02 00 0020" + SNAP.hex())),
    "FDDI": (10, prefix("50" + MACS.hex() + SNAP.hex())),
    "Token Ring": (6, prefix("1040" + MACS.hex() + SNAP.hex())),
    "InfiniBand": (242, prefix("00" * 40 + "0800 0000")),
}


def in_ip(proto, body):
    header = struct.pack(">BBHHHBBH", 0x45, 0, 20 + len(body), 0, 0, 64, proto, 0)
    return ethernet(header + socket.inet_aton(OUTER_SRC) + socket.inet_aton(OUTER_DST) + body)


def in_udp(port, body):
    return udp_frame(OUTER_SRC, OUTER_DST, 20000 + port, port, body)


def over_ip(proto, text, wrap=bytes):
    return lambda packet: in_ip(proto, bytes.fromhex(text) + wrap(packet))


def over_udp(port, text, wrap=bytes):
    return lambda packet: in_udp(port, bytes.fromhex(text) + wrap(packet))


def vxlan(packet, vni=77):
    return over_udp(4789, f"08000000 {vni:06x}00", ethernet)(packet)


def gtp(packet, teid=77, extensions=""):
    body = bytes.fromhex(extensions) + packet
    return in_udp(
        2152, struct.pack(">BBHI", 0x34 if extensions else 0x30, 255, len(body), teid) + body
    )


def pptp(packet):
    return over_ip(47, f"3081 880b {len(packet) + 4:04x} 004d 00000001 00000001 ff030021")(packet)


def l2tp_with_every_field(packet):
    return over_udp(1701, f"4a02 {len(packet) + 20:04x} 0000 004d 00000000 0002 0000 ff030021")(
        packet
    )


def segment_routed(packet):
    ends = b"".join(socket.inet_pton(socket.AF_INET6, f"2001:db8::{n}") for n in (8, 9))
    body = bytes.fromhex("8f02 0400 00000000") + ends[16:] + ethernet(packet)
    return ethernet(struct.pack(">IHBB", 6 << 28, len(body), 43, 64) + ends + body)


def as_ipv6(packet):
    """With IPv4-mapped addresses, which read as the same ends."""
    ends = b"".join(bytes(10) + b"\xff\xff" + packet[at : at + 4] for at in (12, 16))
    return struct.pack(">IHBB", 6 << 28, len(packet) - 20, packet[9], 64) + ends + packet[20:]


# name -> the kind that opens it, what makes an Ethernet frame, and its `tunnel_id`
TUNNELS = {
    "VXLAN": ("vxlan", vxlan, 77),
    "VXLAN-GPE": ("vxlan", over_udp(4790, "0c000001 00004d00"), 77),
    "NSH in VXLAN-GPE": ("vxlan", over_udp(4790, "0c000004 00004d00 0fc20201 000001ff"), 77),
    "GENEVE": ("geneve", over_udp(6081, "0000 6558 00004d00", ethernet), 77),
    "GENEVE with options": ("geneve", over_udp(6081, "0200 0800 00004d00 01080301 00000001"), 77),
    "GTP-U": ("gtp", gtp, 77),
    "GTP-U in 5G": ("gtp", lambda packet: gtp(packet, extensions="00000085 01100900"), 77),
    "GRE": ("gre", over_ip(47, "0000 0800"), None),
    "NVGRE": ("gre", over_ip(47, "2000 6558 00100001", ethernet), 0x100001),
    "GRE in UDP": ("gre", over_udp(4754, "2000 0800 0000004d"), 77),
    "MPLS in GRE": ("gre", over_ip(47, "0000 8847 00020140"), None),
    "ERSPAN I": ("gre", over_ip(47, "0000 88be", ethernet), None),
    "ERSPAN II": ("gre", over_ip(47, "1000 88be 00000001 1000004d 00000000", ethernet), 77),
    "ERSPAN III": ("gre", over_ip(47, "1000 22eb 00000001 2000004d" + "00" * 8, ethernet), 77),
    "PPTP": ("gre", pptp, 77),
    "TrustSec in GRE": ("gre", over_ip(47, "0000 8909 0800 0101 0001 0005"), None),
    "WCCP": ("gre", over_ip(47, "0000 883e 00000000"), None),
    "Aruba": ("gre", over_ip(47, "0000 8200", wifi), None),
    "IP in IP": ("ipip", over_ip(4, ""), None),
    "6in4": ("ipip", over_ip(41, "", as_ipv6), None),
    "EtherIP": ("etherip", over_ip(97, "3000", ethernet), None),
    "SRv6": ("etherip", segment_routed, None),
    "MPLS in IP": ("mpls", over_ip(137, "00020140"), None),
    "MPLS in UDP": ("mpls", over_udp(6635, "00020140"), None),
    "L2TP": ("l2tp", over_udp(1701, "0002 0000 004d ff030021"), 77),
    "L2TP with every field": ("l2tp", l2tp_with_every_field, 77),
    "L2TPv3": ("l2tp", over_ip(115, "0000004d", ethernet), 77),
    "L2TPv3 in UDP": ("l2tp", over_udp(1701, "00030000 0000004d", ethernet), 77),
    "CAPWAP": ("capwap", over_udp(5247, "00100200 00000000", ethernet), None),
    "CAPWAP of 802.11": (
        "capwap",
        over_udp(5247, "00100300 00000000", lambda packet: wifi(packet, "0108")),
        None,
    ),
    "TZSP": ("tzsp", over_udp(37008, "0100 0001 00 0a01d0 01", ethernet), None),
    "HP ERM": ("erm", over_udp(7932, "00" * 12, ethernet), None),
    "Juniper mirror": ("jmirror", over_udp(30030, "0000004d 00000001"), 77),
    "LISP": ("lisp", over_udp(4341, "08000000 00004d00"), 77),
    "Teredo": ("teredo", over_udp(3544, "0000 f227 3ffffdfe", as_ipv6), None),
    "AYIYA": ("ayiya", over_udp(5072, "41521129 00000000" + "00" * 36, as_ipv6), None),
    "AMT": ("amt", over_udp(2268, "0600"), None),
}
