import bz2
import gzip
import json
import lzma
import subprocess
import sys
import time

import pytest

from streampipe import NodeError, sources
from tests.support import (
    COMMAND,
    SECOND,
    T0,
    cli,
    collect,
    pcap_bytes,
    pcap_header,
    pcap_record,
    udp_frame,
    write_config,
)

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

CAPTURE = pcap_bytes((T0 + n * SECOND // 4, udp_frame(src_port=n)) for n in range(12))
FROM_STDIN = """
sources: {wire: {type: pcap, path: "-"}}
operators:
  ordered: {type: reorder, input: wire, max_wait: 50ms}
  stats:
    type: aggregate
    input: ordered
    window: {size: 1s, idle: 50ms}
    metrics: {n: {type: count}}
sinks: {out: {type: jsonl, input: stats}}
"""


@pytest.mark.parametrize("codec", [gzip, zstd, lzma, bz2])
async def test_content_decides_the_compression(tmp_path, codec):
    (tmp_path / "plain").write_bytes(CAPTURE)
    (tmp_path / "packed").write_bytes(codec.compress(CAPTURE[:100]) + codec.compress(CAPTURE[100:]))
    rows = await collect(sources.pcap(tmp_path / "packed"))
    assert len(rows) == 12
    assert rows == await collect(sources.pcap(tmp_path / "plain"))


async def test_cut_and_damaged_compressed_files(tmp_path, caplog):
    packed = gzip.compress(CAPTURE)
    (tmp_path / "cut").write_bytes(packed[:-8])
    assert len(await collect(sources.pcap(tmp_path / "cut"))) == 12
    assert "cut short" in caplog.text
    (tmp_path / "damaged").write_bytes(packed[:-8] + bytes(8))
    with pytest.raises(NodeError, match="compressed data is damaged"):
        await collect(sources.pcap(tmp_path / "damaged"))


async def test_a_glob_is_read_in_natural_order(tmp_path):
    for n in (10, 2, 1):
        (tmp_path / f"cap{n}").write_bytes(pcap_bytes([(T0, udp_frame(src_port=n))]))
    rows = await collect(sources.pcap(tmp_path / "cap*"))
    assert [row["src_port"] for row in rows] == [1, 2, 10]


async def test_a_file_larger_than_the_buffer(tmp_path):
    frames = [udp_frame(src_port=n, payload=bytes(60_000 + n)) for n in range(200)]
    (tmp_path / "big").write_bytes(pcap_bytes((T0, frame) for frame in frames))
    rows = await collect(sources.pcap(tmp_path / "big"))
    assert [(row["src_port"], row["length"]) for row in rows] == [
        (n, 60_042 + n) for n in range(200)
    ]


@pytest.mark.parametrize(
    ("name", "problem"), [("no", "no such file"), ("*.x", "no file matches"), ("", "is a folder")]
)
async def test_a_path_with_no_file(tmp_path, name, problem):
    with pytest.raises(NodeError, match=problem):
        await collect(sources.pcap(tmp_path / name))


def test_one_live_packet_and_then_silence_closes_its_window(tmp_path):
    command = [*COMMAND, "run", write_config(tmp_path, FROM_STDIN)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(pcap_header() + pcap_record(time.time_ns(), udp_frame()))
        process.stdin.flush()
        row = json.loads(process.stdout.readline())
        assert row["n"] == 1
    assert process.returncode == 0


def test_an_old_file_read_slowly_gives_the_same_windows(tmp_path):
    config = write_config(tmp_path, FROM_STDIN)
    fast = cli("run", config, input=CAPTURE, text=False)
    with subprocess.Popen(
        [*COMMAND, "run", config], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as slow:
        for start in range(0, len(CAPTURE), 250):
            slow.stdin.write(CAPTURE[start : start + 250])
            slow.stdin.flush()
            time.sleep(1.2)
        assert slow.communicate()[0] == fast.stdout
    assert [json.loads(line)["n"] for line in fast.stdout.splitlines()] == [4, 4, 4]
