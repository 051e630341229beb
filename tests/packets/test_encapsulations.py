"""Each link and tunnel against the bare packets, and against tshark."""

import subprocess
from functools import cache

import pytest

from streampipe.packets.tunnels import KINDS
from tests.conversations import (
    CLIENT,
    arp,
    decode,
    handshake,
    needs,
    picked,
    query,
    response,
    through,
    tshark,
)
from tests.encapsulations import (
    LINKS,
    MACS,
    OUTER_SRC,
    TUNNELS,
    aggregated_wifi,
    ethernet,
    in_ip,
    in_udp,
    nflog,
    over_udp,
    tagged,
    vxlan,
    wifi,
)
from tests.support import ROOT, T0, pcap_bytes, udp_frame

BARE = [*handshake(0), query(0.1), response(0.125)]
PACKET = BARE[0][1][14:]
WRAPPERS = LINKS | {name: (1, wrap) for name, (_, wrap, _) in TUNNELS.items()}
every_wrapper = pytest.mark.parametrize(("link", "wrap"), WRAPPERS.values(), ids=WRAPPERS)


def wrapped(wrap):
    return [(time, wrap(frame[14:])) for time, frame in BARE]


def conversations(batch):
    rows = [row for kind in ("tcp_rtt", "dns") for row in through({"type": kind}, batch)[0]]
    return [{name: value for name, value in row.items() if name != "vni"} for row in rows]


@cache
def bare_conversations():
    return conversations(decode(BARE)[0])


@every_wrapper
def test_the_handshake_and_the_query_are_those_of_the_bare_capture(link, wrap):
    batch, tally = decode(wrapped(wrap), link, tunnels=True)
    assert conversations(batch) == bare_conversations()
    assert picked(bare_conversations(), "status") == [("ok",)] * 2
    assert not tally.noted


@needs("tshark", "mergecap")
def test_tshark_finds_them_in_every_capture(tmp_path):
    for number, (link, wrap) in enumerate(WRAPPERS.values()):
        (tmp_path / f"{number:03}.pcap").write_bytes(pcap_bytes(wrapped(wrap), link))
    # ERF's records carry times of their own, which mergecap cannot join to the others'.
    alone = tmp_path / f"{list(WRAPPERS).index('ERF'):03}.pcap"
    joined = sorted(set(tmp_path.iterdir()) - {alone})
    subprocess.run(["mergecap", "-a", "-w", tmp_path / "all", *joined], check=True)
    options = ["-d", "udp.port==7932,hp_erm", "-d", "l2tp.pw_type==0,eth"]
    options += ["-o", "l2tp.cookie_size:None", "-o", "l2tp.l2_specific:None"]
    fields = "tcp.flags", "dns.qry.name", "_ws.malformed"
    lines = [
        *tshark(tmp_path / "all", "frame", *fields, options=options),
        *tshark(alone, "frame", *fields),
    ]
    names = [*(name for name in WRAPPERS if name != "ERF"), "ERF"]
    expected = ["0x0002", "0x0012", "0x0010", "www.Example.com", "www.Example.com"]
    seen = {
        name: ["".join(line) for line in lines[5 * i : 5 * i + 5]] for i, name in enumerate(names)
    }
    assert {name: found for name, found in seen.items() if found != expected} == {}


@every_wrapper
def test_a_snap_length_is_no_damage_and_shows_no_wrong_address(link, wrap):
    frame = wrap(PACKET)
    cuts = [(T0, frame[:size], len(frame)) for size in range(len(frame) + 1)]
    batch, tally = decode(cuts, link, tunnels=True)
    assert set(batch["src"].to_list()) <= {None, OUTER_SRC, "2001:db8::8", CLIENT}
    assert "damaged" not in tally.noted
    assert set(batch["dst_port"].to_list()[-3:]) == {443}


@pytest.mark.parametrize(("kind", "wrap", "number"), TUNNELS.values(), ids=TUNNELS)
def test_only_its_own_kind_opens_a_tunnel_and_otherwise_it_is_counted(kind, wrap, number, caplog):
    opened, _ = decode(wrapped(wrap)[:1], tunnels=[kind])
    assert picked(opened.to_dicts(), "src", "tunnel_id") == [(CLIENT, number)]
    assert not caplog.messages
    closed, tally = decode(wrapped(wrap), tunnels=[other for other in KINDS if other != kind])
    assert CLIENT not in closed["src"].to_list()
    assert tally.noted == {f"unopened_{kind}": 5}
    assert f"`tunnels: [{kind}]`" in caplog.text


def test_the_manual_names_every_kind():
    manual = (ROOT / "docs/captures.md").read_text()
    assert [kind for kind in KINDS if f"| `{kind}` |" not in manual] == []


def test_a_little_tunnelled_traffic_gets_no_hint(caplog):
    _, tally = decode([(T0, vxlan(PACKET)), *BARE * 10], tunnels=False)
    assert (tally.noted, caplog.messages) == ({"unopened_vxlan": 1}, [])


@pytest.mark.parametrize("family", [2, 7])
@pytest.mark.parametrize("order", "<>")
def test_nflog_from_any_machine_and_from_a_bridge(order, family):
    assert decode([(T0, nflog(PACKET, order, family))], 239)[0]["src"].to_list() == [CLIENT]


def nested(wrap, times):
    frame = ethernet(PACKET)
    for _ in range(times):
        frame = wrap(frame[14:])
    return frame


UNREAD = {
    "ethertype_0x88b5": (1, tagged("8100 0007 88b5")(PACKET)),
    "ip_protocol_50": (1, in_ip(50, bytes(40))),
    "ppp_protocol_0x00fd": (9, b"\x00\xfd" + bytes(40)),
    "llc_sap_0xe0": (1, tagged("0020 e0e003")(bytes(29))),
    "address_family_16": (0, b"\x10\0\0\0" + bytes(40)),
    "encrypted_wifi": (105, wifi(PACKET, "0841")),
    "encrypted_macsec": (1, tagged("88e5 2c00")(bytes(60))),
    "aggregated_wifi": (105, aggregated_wifi(PACKET) + bytes(60)),
    "unknown_mpls_payload": (1, tagged("8847 00020140")(b"\xf0" * 40)),
    "unknown_payload": (1, over_udp(4790, "0c0000fe 00004d00")(bytes(40))),
    "nested_too_deep": (1, tagged("81000007" * 300 + "0800")(PACKET)),
    "nested_too_deep ": (1, nested(vxlan, 20)),
    "nested_too_deep  ": (192, bytes.fromhex("0000 0800 c0000000") * 100),
    "damaged": (239, bytes.fromhex("02000000 0000 0100") + PACKET),
    "damaged ": (127, bytes.fromhex("0000 0900 02000000 40") + wifi(PACKET)),
    "damaged  ": (1, in_udp(4789, bytes.fromhex("08000000 00004d00") + MACS)),
}


@pytest.mark.parametrize("name", UNREAD)
def test_what_is_not_understood_is_counted_by_its_kind(name):
    link, frame = UNREAD[name]
    batch, tally = decode([(T0, frame)] * 2, link, tunnels=True)
    assert (len(batch), tally.noted) == (2, {name.strip(): 2})


def test_control_traffic_is_understood():
    frames = [arp(0)[1], tagged("0026 424203")(bytes(35)), tagged("88cc")(b""), in_ip(89, bytes(9))]
    assert not decode([(T0, frame) for frame in frames])[1].noted


def test_the_wire_cannot_fill_the_account_with_names():
    _, tally = decode([(T0, tagged(f"{0x7000 + n:04x}")(PACKET)) for n in range(500)])
    assert (len(tally.noted), tally.noted.total(), tally.noted["other_unknown"]) == (33, 500, 468)


@pytest.mark.parametrize("port", [1701, 2152, 3544, 4341, 4789, 6081, 6635, 7932])
def test_a_client_that_chose_a_tunnels_port_is_no_tunnel(port):
    packets = [query(0, port, number=0x0802), response(1, port, number=0x0802)]
    batch, tally = decode(packets, tunnels=True)
    assert (batch["outer_src"].to_list(), tally.noted) == ([None, None], {})


def test_arp_in_a_tunnel_is_in_the_outer_flow():
    frame = in_udp(4789, bytes.fromhex("08000000 00004d00") + arp(0)[1])
    rows, _ = through({"type": "flows"}, decode([(T0, frame)], tunnels=True)[0])
    assert picked(rows, "src", "dst_port", "bytes") == [(OUTER_SRC, 4789, len(frame))]


def test_replies_from_a_tunnels_server_are_opened():
    frame = udp_frame(OUTER_SRC, CLIENT, 1701, 50000, bytes.fromhex("0002 0000 004d 21") + PACKET)
    assert decode([(T0, frame)], tunnels=True)[0]["dst_port"].to_list() == [443]
