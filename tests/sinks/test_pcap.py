import json
import struct
import subprocess
import sys

import pytest

from streampipe import NodeError
from tests.support import run_config


def capture(path, count):
    """A hundred packets a second. Host 9 sends half of those in second 5, and one in each other."""
    with path.open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 65535, 101))
        for i in range(count):
            host = 9 if i % 100 == 0 or (i // 100 == 5 and i % 2) else 10 + i % 50
            size = 900 + i % 7
            frame = struct.pack(
                ">BxHHxxBBxx8B", 0x45, size, i, 64, 253, 10, 0, 0, host, 10, 0, 0, 1
            )
            file.write(struct.pack("<4I", 1000 + i // 100, i % 100 * 10**7 + 1, size, size))
            file.write(frame.ljust(size, bytes([i % 256])))
    return {"wire": {"type": "pcap", "path": path}}


def tshark(path, where="ip"):
    fields = ["-eframe.time_epoch", "-eframe.len", "-eip.src", "-edata.data"]
    command = ["tshark", "-nr", path, "-Y", where, "-Tfields", *fields]
    return subprocess.run(command, capture_output=True, check=True).stdout.splitlines()


def recording(tmp_path, count, window, **options):
    hosts = {"window": window, "by": "src", "metrics": {"packets": {"type": "count"}}}
    sink = {"path": tmp_path / "out", "seconds_before": 2, "seconds_after": 3, **options}
    return {
        "sources": capture(tmp_path / "in.pcap", count),
        "operators": {
            "hosts": {"type": "aggregate", "input": "wire", **hosts},
            "flood": {"type": "alert", "input": "hosts", "when": "packets > 20", "record": True},
        },
        "sinks": {"out": {"type": "pcap", "input": ["wire", "flood"], **sink}},
    }


async def test_files_rotate_and_the_newest_are_kept(tmp_path):
    sink = {"type": "pcap", "input": "wire", "path": tmp_path / "out", "file_mb": 1, "max_mb": 2}
    config = {"sources": capture(tmp_path / "in.pcap", 3000), "sinks": {"out": sink}}
    await run_config(config, "wire")
    files = sorted((tmp_path / "out").iterdir())
    assert [path.name for path in files] == ["packets-00000001.pcapng", "packets-00000002.pcapng"]
    assert all(path.stat().st_size <= 1 << 20 for path in files)
    assert all(path.stat().st_mode & 0o777 == 0o600 for path in files)
    kept = tshark(files[0]) + tshark(files[1])
    assert len(kept) > 1500
    assert kept == tshark(tmp_path / "in.pcap")[-len(kept) :]


@pytest.mark.parametrize("window", ["1s", {"size": "1s", "lateness": "0s"}])
async def test_an_event_names_the_packets_of_its_key(tmp_path, window):
    (fired, resolved), _ = await run_config(recording(tmp_path, 1200, window), "flood")
    assert fired["recording"] == resolved["recording"]
    recorded = tshark(tmp_path / "out" / fired["recording"])
    where = "ip.addr == 10.0.0.9 && frame.number > 300 && frame.number <= 900"
    assert len(recorded) == 56
    assert recorded == tshark(tmp_path / "in.pcap", where)


async def test_finished_files_that_outrun_the_ring_are_refused(tmp_path):
    with pytest.raises(NodeError, match="lateness"):
        await run_config(recording(tmp_path, 3000, "1s", ring_mb=1), "flood")


def test_workers_cannot_record(tmp_path):
    config = tmp_path / "config.json"
    config.write_text(json.dumps(recording(tmp_path, 1, "1s"), default=str))
    command = [sys.executable, "-m", "streampipe", "run", config, "--workers", "2"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert 'it reads the records of "wire"' in done.stderr
    assert not (tmp_path / "out").exists()
