"""Drives `top`'s screen with Textual's pilot."""

import asyncio
import os
import re
import shlex
import socket
import struct
import subprocess
from contextlib import asynccontextmanager
from dataclasses import replace

import dpkt
import pytest
from dpkt.tcp import TH_ACK, TH_SYN

from streampipe import Batch
from streampipe.cli.terminal import recent, tracking
from streampipe.cli.terminal.app import TopApp
from streampipe.cli.terminal.explorer import Explorer
from streampipe.cli.terminal.question import Question
from streampipe.cli.terminal.views import VIEWS
from tests.support import COMMAND, SECOND, T0, json_lines, pcap_bytes, udp_frame, until

CLIENT, WEB, RESOLVER = "10.0.0.1", "192.0.2.80", "192.0.2.53"
ODD = b"a[b]x[/]\x1b[2J\"'${a}`\\"


def tcp_frame(back, flags, seq, ack, data=b"", window=9000):
    ends = [(socket.inet_aton(CLIENT), 40000), (socket.inet_aton(WEB), 80)]
    (src, sport), (dst, dport) = ends[::-1] if back else ends
    segment = dpkt.tcp.TCP(sport=sport, dport=dport, flags=flags, seq=seq, ack=ack, win=window)
    segment.data = data
    return bytes(dpkt.ethernet.Ethernet(data=dpkt.ip.IP(src=src, dst=dst, p=6, data=segment)))


def lookup(at, label, rcode=0):
    question = bytes([len(label)]) + label + b"\x04test\0\0\1\0\1"
    query, reply = (struct.pack(">6H", 7, f, 1, 0, 0, 0) + question for f in (0, 0x8000 | rcode))
    return [
        (at, udp_frame(CLIENT, RESOLVER, 50000, 53, query), 100),
        (at + 0.03, udp_frame(RESOLVER, CLIENT, 53, 50000, reply), 100),
    ]


def write_capture(path, packets):
    path.write_bytes(pcap_bytes([(T0 + round(at * SECOND), *rest) for at, *rest in packets]))
    return path


def traffic(host=b"shop.test", label=b"gone"):
    """A request that is sent twice, and answered slowly; three lookups; a packet each second."""
    request = b"GET / HTTP/1.1\r\nHost: " + host + b"\r\n\r\n"
    sent = 1 + len(request)
    return [
        (0.0, tcp_frame(False, TH_SYN, 0, 0), 100),
        (0.02, tcp_frame(True, TH_SYN | TH_ACK, 0, 1), 100),
        (0.03, tcp_frame(False, TH_ACK, 1, 1, request), 200),
        (0.4, tcp_frame(False, TH_ACK, 1, 1, request), 200),
        (0.42, tcp_frame(True, TH_ACK, 1, sent), 100),
        (0.9, tcp_frame(True, TH_ACK, 1, sent, bytes(500)), 9000),
        (0.91, tcp_frame(False, TH_ACK, sent, 501, window=0), 100),
        *lookup(1, b"Shop"),
        *lookup(2, b"sHOP"),
        *lookup(3, label, rcode=3),
        *((at, udp_frame("10.0.0.2", "10.0.0.3", 123, 123), 100) for at in range(4, 24)),
    ]


@pytest.fixture
def capture(tmp_path):
    return write_capture(tmp_path / "[red]a b'\x1b[2J.pcap", traffic())


def explorer_of(path, pace=0):
    return Explorer({"type": "pcap", "path": str(path), "tunnels": False}, pace)


class Session:
    def __init__(self, pilot):
        self.pilot, self.app = pilot, pilot.app

    @property
    def text(self):
        return "\n".join(strip.text for strip in self.app.screen._compositor.render_strips())

    @property
    def rows(self):
        table = self.app.table
        rows = (table.get_row_at(index) for index in range(table.row_count))
        return [" ".join(cell.plain.strip() for cell in row) for row in rows]

    async def press(self, *keys):
        for key in keys:
            await self.pilot.press(key)
            await until(lambda: not self.app._is_answering)
        await self.pilot.pause()

    async def filter(self, text):
        await self.press("slash")
        self.app.focused.value = text
        await self.press("enter")

    async def shows(self, pattern):
        await until(lambda: re.search(pattern, self.text))

    async def assert_query_gives_the_table(self):
        await self.press("c", "escape")
        program = f'streampipe() {{ {shlex.join(COMMAND)} "$@" --json; }}'
        line = self.app.commands[-1]
        assert line.isprintable()
        output = await asyncio.to_thread(
            subprocess.check_output, ["bash", "-c", f"{program}; {line}"], text=True
        )
        assert json_lines(output) == self.app.table.answer.rows != []


@asynccontextmanager
async def exploring(explorer, final=True):
    await explorer.monitor.run.run()
    explorer.monitor.final = final
    async with TopApp(explorer).run_test(size=(80, 24)) as pilot:
        await until(lambda: pilot.app.table.answer)
        yield Session(pilot)


async def test_each_view_has_the_right_rows_and_a_query_that_gives_them(capture):
    expected = {
        "1": [
            f"{WEB} 9.2 kB 3 1",
            "10.0.0.2 2 kB 20 1",
            f"{CLIENT} 900 B 7 2",
            f"{RESOLVER} 300 B 3 1",
        ],
        "2": ["shop.test 9.8 kB 7", "(no name) 2.6 kB 26"],
        "3": ["tcp 80 9.8 kB 7 2", "udp 123 2 kB 20 1", "udp 53 600 B 6 2"],
        "4": [f"{WEB} {CLIENT} tcp 80 9.2 kB 3", "10.0.0.2 10.0.0.3 udp 123 2 kB 20"],
        "5": [f"{WEB} 80 7 1 1 20 ms 500 ms"],
        "6": ["shop.test 2 0 0 30 ms", "gone.test 1 1 0 30 ms"],
    }
    async with exploring(explorer_of(capture)) as top:
        for key, rows in expected.items():
            await top.press(key)
            assert top.rows[: len(rows)] == rows
            await top.shows(
                r"(?s)\[red\]a b'\\x1b\[2J.pcap.*whole file.*33 packets, 0 dropped.*q quit"
            )
            await top.assert_query_gives_the_table()


async def test_moving_and_sorting(capture):
    async with exploring(explorer_of(capture)) as top:
        for key, view in (("tab", "names"), ("shift+tab", "hosts"), ("shift+tab", "dns")):
            await top.press(key)
            assert top.app.table.answer.question.view.name == view
        await top.press("1")
        moves = {"down": 1, "j": 2, "k": 1, "up": 0, "pagedown": 3, "pageup": 0}
        for key, row in moves.items():
            await top.press(key)
            assert top.app.table.cursor_row == row
        for key, heading, first in (
            ("s", "packets▼", "10.0.0.2"),
            (">", "peers▼", CLIENT),
            ("s", "src▲", CLIENT),
            ("r", "src▼", WEB),
            ("<", "peers▼", CLIENT),
        ):
            await top.press(key)
            await top.shows(heading)
            assert top.rows[0].startswith(f"{first} ")


async def test_a_narrow_terminal_scrolls_sideways(capture):
    async with exploring(explorer_of(capture)) as top:
        await top.pilot.resize_terminal(30, 24)
        for key, offset in (("right", 1), ("left", 0)):
            await top.press(key)
            await until(lambda offset=offset: top.app.table.scroll_x == offset)


async def test_enter_narrows_every_view_and_escape_undoes_it(capture):
    async with exploring(explorer_of(capture)) as top:
        everything = top.rows
        await top.press("enter")
        assert top.rows == [f"{WEB} {CLIENT} tcp 80 9.2 kB 3", f"{CLIENT} {WEB} tcp 80 600 B 4"]
        await top.press("enter")
        assert top.rows == ["shop.test 9.2 kB 3"]
        await top.press("escape", "escape", "escape")
        assert top.rows == everything

        await top.press("2", "enter", "6")
        assert top.rows == ["shop.test 2 0 0 30 ms"]
        await top.press("escape", "down", "enter", "3")  # the packets with no name
        assert [row[:7] for row in top.rows] == ["udp 123", "udp 53 "]
        await top.press("enter")
        assert top.rows == ["10.0.0.2 2 kB 20 1"]
        await top.press("escape", "escape", "6", "enter", "5", "enter", "r")
        assert top.rows == [f"{CLIENT} {WEB} tcp 80 600 B 4", f"{WEB} {CLIENT} tcp 80 9.2 kB 3"]
        await top.assert_query_gives_the_table()


async def test_a_typed_filter_applies_where_it_can_and_mistakes_are_explained(capture):
    async with exploring(explorer_of(capture)) as top:
        for text, problem in (
            ("lenght > 1", 'Did you mean "length"'),
            ("tcp", "write: proto == tcp"),
            ("src", "not true or false"),
            ("[/b] ==", "at character"),
        ):
            await top.filter(text)
            await top.shows(problem)
            await top.press("escape")
            assert (top.app.question.conditions, problem in top.text) == ((), False)
        await top.press("slash", *"ttl", "tab", *"/1>0", "enter")
        assert top.app.question == Question(VIEWS[0], (("ttl/1>0",),))
        await top.filter("-length < -150 and retransmission")
        assert top.rows == [f"{CLIENT} 200 B 1 1"]
        await top.assert_query_gives_the_table()
        await top.press("6")
        await top.shows("not applied here: -length")
        assert len(top.rows) == 2


async def test_a_replay_shows_the_last_seconds_and_can_be_paused(capture):
    explorer = explorer_of(capture, pace=1e-9)  # so that no silent second goes by
    async with exploring(explorer, final=False) as top:
        assert top.rows == ["10.0.0.2 1 kB 10 1"]
        await top.shows("10 s to 10:00:24, 1 row")
        await top.assert_query_gives_the_table()
        await top.press("a")
        assert len(top.rows) == 4
        await top.press("a", "space")
        explorer.monitor.final = True
        top.app.advance()
        await top.press("3")
        await top.shows("paused")
        assert top.rows == ["udp 123 1 kB 10 1"]
        await top.press("p")
        await top.shows(r"input ended *\n whole file, 3 rows")


@pytest.mark.parametrize("leave", ["q", "Q", "ctrl+c"])
async def test_help_fits_and_quitting(capture, leave):
    async with exploring(explorer_of(capture)) as top:
        for key in ("question_mark", "h"):
            await top.press(key, "tab")
            await top.shows(r"(?s)choose a view.*Esc goes back")
            await top.press("escape")
            await top.shows(r"peers")
        assert top.app.return_code is None
        await top.pilot.press(leave)
        assert top.app.return_code == 0


async def test_markup_and_escape_codes_stay_text(tmp_path):
    path = write_capture(tmp_path / "odd.pcap", traffic(host=ODD, label=ODD))
    async with exploring(explorer_of(path)) as top:
        for keys in (["6", "down"], ["2"]):
            await top.press(*keys)
            await top.shows(r"\[b\]x\[/\]")
            assert top.text.replace("\n", "").isprintable()
            await top.press("enter", keys[0])
            await top.shows(r'== "a\[b\]x\[/\]')
            assert len(top.rows) == 1
            await top.press("c")
            await top.shows(r"\[b\]x\[/\]")
            await top.press("escape")
            await top.assert_query_gives_the_table()
            await top.press("escape")
        await top.filter('server_name != "[/]\x1b[2J"')
        await top.shows(r'"\[/\]\\x1b\[2J"')
        await top.assert_query_gives_the_table()


async def test_long_keys_give_way_to_figures_and_their_bounds(tmp_path):
    packets = [(0, udp_frame(dst=f"10.1.{n // 256}.{n % 256}"), 100) for n in range(20_000)]
    packets += lookup(1, b"a" * 30 + b"z" * 30)
    async with exploring(explorer_of(write_capture(tmp_path / "wide.pcap", packets))) as top:
        await top.shows(r"10.0.0.1 +2 MB +20,001 +[\d,]+ \[[\d,]+\.\.[\d,]+.*\]")
        await top.press("4")
        await top.shows("100 of 20,002 rows")
        await top.press("6")
        await top.shows(r"(?s)a+…z+\.test +1 +0 +0 +30 ms.*a{30}z{30}\.test")


async def test_a_pipe_is_answered_from_memory(capture):
    reading, writing = os.pipe()
    os.write(writing, capture.read_bytes())
    os.close(writing)
    async with exploring(explorer_of(f"/dev/fd/{reading}")) as top:
        os.close(reading)
        await top.press("2")
        await top.shows("all so far")
        assert top.rows == ["shop.test 9.8 kB 7", "(no name) 2.6 kB 26"]


async def test_a_table_says_when_memory_holds_less_than_ten_seconds(tmp_path, monkeypatch):
    monkeypatch.setattr(recent, "MAX_RECORDS", 10_000)
    packets = [(n / 20_000, udp_frame(payload=bytes(50), dst_port=9)) for n in range(100_000)]
    explorer = explorer_of(write_capture(tmp_path / "busy.pcap", packets), pace=1e-9)
    async with exploring(explorer, final=False) as top:
        await top.shows(r"only the last [\d.]+ s are in memory")
        assert top.app.table.answer.rows[0]["packets"] < 50_000
        await top.assert_query_gives_the_table()


async def test_in_a_flood_connections_are_followed_only_once_a_view_asks(capture, monkeypatch):
    monkeypatch.setattr(tracking, "BUSY_PACKETS_A_SECOND", 0)
    explorer, hosts, tcp = explorer_of(capture, pace=1e-9), Question(VIEWS[0]), Question(VIEWS[4])
    assert not explorer._tracking._first_admits(Batch({"length": [60]}))
    answer = await explorer.answer(tcp, explorer.moment(), False)
    assert (answer.rows, "too busy" in answer.scope) == ([], True)
    await explorer.monitor.run.run()
    moment = replace(explorer.moment(), end=T0 + 5 * SECOND)
    assert not (await explorer.answer(hosts, moment, False)).is_cut_short
    answer = await explorer.answer(tcp, moment, False)
    assert (answer.is_cut_short, [row["packets"] for row in answer.rows]) == (True, [7])
    nodes = explorer.monitor.run.report()["nodes"]
    assert (nodes["tcp_analysis"]["in"], nodes["tcp_analysis-again"]["in"]) == (0, 33)


def test_the_query_for_an_interface_keeps_its_options():
    source = {"type": "interface", "name": "lo", "filter": "not port 22", "tunnels": True}
    explorer = Explorer(source, 1)
    moment = replace(explorer.moment(), end=T0)
    question = Question(VIEWS[4], (("vni == 7",),), tunnels=True)
    line = explorer.command(question, moment, False)
    config = subprocess.check_output([*COMMAND, *shlex.split(line)[1:], "--yaml"], text=True)
    for expected in ("name: lo", "filter: not port 22", "where: vni == 7", "window: 10s"):
        assert expected in config
