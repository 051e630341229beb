"""`flows` beside nfpcapd and NFStream, and the memory of the tables under a flood of SYNs."""

import json
import shutil
import struct
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.captures import record_type
from benchmarks.harness import (
    STREAMPIPE,
    Targets,
    best_process,
    data_folder,
    print_table,
    run_process,
)

NFSTREAM_PACKETS, SYNS = 1_000_000, 10_000_000
CHUNK, SNAP_LENGTH, MICROSECONDS = 1_000_000, 64, 1_000_000
FIN, SYN, ACK = 0x01, 0x02, 0x10

NFSTREAM = """
import sys
from nfstream import NFStreamer
flows = NFStreamer(sys.argv[1], n_dissections=0, idle_timeout=15, active_timeout=60)
assert sum(flow.bidirectional_packets for flow in flows) == int(sys.argv[2])
"""


def records_of(times, flow, back, tcp, flags, length):
    records = np.zeros(len(times), record_type(16 + SNAP_LENGTH))
    records["seconds"] = times // MICROSECONDS + 1_767_607_200
    records["nanoseconds"] = times % MICROSECONDS * 1000
    records["captured"], records["length"] = SNAP_LENGTH, length
    records["ether_type"], records["version"], records["ip_length"] = 0x0800, 0x45, length - 14
    client, server = 0x0A000000 + flow * 0x9E3779 % (1 << 24), 0xC6120000 + flow % 10_000
    port = 32768 + flow % 28_000
    records["src"], records["dst"] = np.where(back, server, client), np.where(back, client, server)
    records["src_port"], records["dst_port"] = np.where(back, 443, port), np.where(back, port, 443)
    records["proto"], records["udp_length"] = np.where(tcp, 6, 17), length - 34
    records["tcp_flags"] = np.where(tcp, 0x5000 | flags, 0)
    return records.tobytes()


def conversations(packets, fewest):
    """200,000 packets a second, in two-way flows of 8 s or less whose sizes have a heavy tail."""
    random = np.random.default_rng(0)
    sizes = np.minimum(fewest * (1 + random.pareto(1.1, packets // fewest)), 50_000).astype(
        np.int32
    )
    sizes = sizes[: np.searchsorted(np.cumsum(sizes), packets) + 1]
    flow = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)[:packets]
    place = (np.arange(packets) - (np.cumsum(sizes) - sizes)[flow]).astype(np.int32)
    starts = random.uniform(0, packets * 5, len(sizes))
    gaps = random.uniform(0.1, 8, len(sizes)) * MICROSECONDS / sizes
    times = (starts[flow] + place * gaps[flow]).astype(np.int32)
    for rows in np.array_split(np.argsort(times, kind="stable"), -(-packets // CHUNK)):
        which, step = flow[rows].astype(np.int64), place[rows]
        left = sizes[which] - step
        back = np.select([step < 3, left <= 3], [step == 1, left == 2], step % 3 > 0)
        flags = np.select(
            [step == 0, step == 1, (left == 2) | (left == 3)], [SYN, SYN | ACK, FIN | ACK], ACK
        )
        length = np.where(back & (step > 2) & (left > 3), 1514, 66)
        yield records_of(times[rows], which, back, which % 5 > 0, flags, length)


def short_flows(packets):
    return conversations(packets, fewest=6)


def long_flows(packets):
    return conversations(packets, fewest=600)


def syns(packets):
    """A million a second, each from another address, so that none times out."""
    for start in range(0, packets, CHUNK):
        numbers = np.arange(start, start + CHUNK)
        yield records_of(numbers, numbers, False, True, SYN, np.full(CHUNK, 66))


def capture(make: Callable, packets: int) -> Path:
    path = data_folder() / f"{make.__name__}-{packets}.pcap"
    if not path.exists():
        with path.with_suffix(".part").open("wb") as file:
            file.write(struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, SNAP_LENGTH, 1))
            for records in make(packets):
                file.write(records)
        path.with_suffix(".part").rename(path)
    return path


def streampipe(folder: Path, path: Path, operator: str, sink: dict | None = None) -> list:
    """By default, the rows are counted. `result.jsonl` and `report.json` go in `folder`."""
    operators = {"rows": {"type": operator, "input": "wire"}}
    if sink is None:
        metrics = {"rows": {"type": "count"}}
        operators["total"] = {"type": "aggregate", "input": "rows", "metrics": metrics}
        sink = {"type": "jsonl", "input": "total", "path": str(folder / "result.jsonl")}
    sources = {"wire": {"type": "pcap", "path": str(path)}}
    config = {"sources": sources, "operators": operators, "sinks": {"out": sink}}
    (folder / "config.yaml").write_text(json.dumps(config))
    return [*STREAMPIPE, "run", folder / "config.yaml", "--report", folder / "report.json"]


def account(folder: Path) -> dict:
    return json.loads((folder / "report.json").read_text())["nodes"]["rows"]


def speed(folder: Path, flows: Callable, packets: int, targets: Targets) -> None:
    path, few, runs = capture(flows, packets), capture(flows, NFSTREAM_PACKETS), {}
    for kind, label in (("jsonl", "JSON Lines"), ("parquet", "Parquet")):
        sink = {"type": kind, "input": "rows", "path": str(folder / f"flows.{kind}")}
        command = streampipe(folder, path, "flows", sink)
        runs[f"`flows`, to {label}"] = best_process(command, repeats=2)
    assert account(folder)["absorbed"] == packets
    name = flows.__name__.replace("_", " ")
    print(f"\n{name}: {packets:,} packets in {account(folder)['out']:,} flows")
    runs["`flows`, counted"] = best_process(streampipe(folder, path, "flows"), repeats=2)
    runs["nfpcapd"] = best_process(["nfpcapd", "-r", path, "-w", folder, "-e", "60,15"], repeats=2)
    rates = {program: packets / run.seconds for program, run in runs.items()}
    runs["NFStream"] = run_process([sys.executable, "-c", NFSTREAM, few, NFSTREAM_PACKETS])
    starting = run_process([sys.executable, "-c", "import nfstream"])
    rates["NFStream"] = NFSTREAM_PACKETS / (runs["NFStream"].seconds - starting.seconds)
    print_table(
        ["program", "M packets/s", "peak MB"],
        [[each, f"{rates[each] / 1e6:.2f}", round(run.peak_mb)] for each, run in runs.items()],
    )
    slowest = min(rate for program, rate in rates.items() if program.startswith("`flows`"))
    targets.at_least(f"{name}: `flows` over nfpcapd", slowest / rates["nfpcapd"], 2)
    targets.at_least(f"{name}: `flows` over NFStream", slowest / rates["NFStream"], 20)


def memory(folder: Path, targets: Targets) -> None:
    counts, rows = (SYNS // 5, SYNS), []
    for operator, cap in (("flows", 1_000_000), ("tcp_rtt", 250_000)):
        runs = [run_process(streampipe(folder, capture(syns, n), operator)) for n in counts]
        seen = account(folder)
        assert (seen["out"], seen["noted"]["evicted"]) == (SYNS, SYNS - cap)
        peaks = [round(run.peak_mb) for run in runs]
        rows.append([f"`{operator}`", f"{cap:,}", *peaks, f"{SYNS / runs[1].seconds / 1e6:.1f}"])
        targets.at_most(f"`{operator}`: memory for 10 M SYNs over 2 M", peaks[1] / peaks[0], 1.05)
    print_table(["operator", "cap", "MB for 2 M SYNs", "MB for 10 M", "M SYNs/s"], rows)


if __name__ == "__main__":
    if not shutil.which("nfpcapd"):
        sys.exit("nfpcapd is needed: it is in the package nfdump")
    targets = Targets()
    with tempfile.TemporaryDirectory() as scratch:
        speed(Path(scratch), short_flows, 10_000_000, targets)
        speed(Path(scratch), long_flows, 30_000_000, targets)
        memory(Path(scratch), targets)
    targets.finish()
