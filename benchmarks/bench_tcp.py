"""`tcp_analysis` beside tshark and tcptrace, and its memory under a flood of SYNs."""

import json
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.bench_flows import ACK, FIN, SYN, SYNS, account, capture, syns
from benchmarks.captures import file_header, record_type
from benchmarks.harness import (
    STREAMPIPE,
    Targets,
    best_process,
    data_folder,
    print_table,
    run_process,
)

PACKETS, TSHARK_PACKETS, MSS, STEP_MICROSECONDS = 5_000_000, 100_000, 1460, 500
# name -> the pairs of segments in an answer, and the connections that are open at once
SHAPES = {"short connections": (2, 2000), "downloads": (300, 100)}
# tshark gives only totals, and tcptrace a report for each connection.
COMPARISONS = ("in total", "tshark", 50), ("by server", "tshark", 50), ("by server", "tcptrace", 1)
RECORD = record_type(
    16 + 54, ip_id=(">u2", 34), seq=(">u4", 54), ack=(">u4", 58), window=(">u2", 64)
)


def script(pairs: int) -> np.ndarray:
    """One connection, in which one pair in 50 is sent again: side, flags, seq, ack and size."""
    steps = [(0, SYN, 0, 0, 0), (1, SYN | ACK, 0, 1, 0), (0, ACK, 1, 1, 0), (0, ACK, 1, 1, 200)]
    sent = 1
    for pair in range(pairs):
        offsets = (0, MSS, 0) if pair % 50 == 1 else (0, MSS)
        steps += [(1, ACK, sent + offset, 201, MSS) for offset in offsets]
        steps.append((0, ACK, 201, sent := sent + 2 * MSS, 0))
    steps += [
        (0, FIN | ACK, 201, sent, 0),
        (1, FIN | ACK, sent, 202, 0),
        (0, ACK, 202, sent + 1, 0),
    ]
    return np.array(steps)


def write(pairs: int, at_once: int, packets: int) -> Path:
    if (path := data_folder() / f"tcp-{pairs}-{at_once}-{packets}.pcap").exists():
        return path
    steps = script(pairs)
    with path.with_suffix(".part").open("wb") as file:
        file.write(file_header(54))
        for numbers in np.array_split(np.arange(packets), -(-packets // 500_000)):
            # Each turn has one packet of every open connection, in a different order.
            turn = numbers // at_once
            connection = turn // len(steps) * at_once + (numbers * 7 + turn * 13) % at_once
            back, flags, seq, ack, size = steps[turn % len(steps)].T
            client, server = (
                0x0A000000 + connection * 0x9E3779 % 2**24,
                0xC6120000 + connection % 1000,
            )
            port, isn = 32768 + connection % 28_000, connection * 0x9E3779B1
            times = numbers * max(STEP_MICROSECONDS // at_once, 1)
            records = np.zeros(len(numbers), RECORD)
            fields = {
                "seconds": 1_767_607_200 + times // 10**6,
                "nanoseconds": times % 10**6 * 1000,
                "captured": 54,
                "length": 54 + size,
                "ether_type": 0x0800,
                "version": 0x45,
                "ip_length": 40 + size,
                "ip_id": 1 + turn % 60_000,
                "ttl": 64,
                "proto": 6,
                "src": np.where(back, server, client),
                "dst": np.where(back, client, server),
                "src_port": np.where(back, 9, port),
                "dst_port": np.where(back, port, 9),
                "seq": isn + seq,
                "ack": (isn + ack) * (flags != SYN),
                "tcp_flags": 0x5000 | flags,
                "window": 65535,
            }
            for name, values in fields.items():
                records[name] = values
            file.write(records.tobytes())
    return path.with_suffix(".part").rename(path)


def streampipe(folder: Path, path: Path, by: tuple[str, ...] = ("server",)) -> list:
    """What tcptrace reports too, but for each server. `result.jsonl` goes in `folder`."""
    marks = ("retransmission", "out_of_order", "zero_window")
    metrics = {name: {"type": "count", "where": name} for name in marks}
    metrics |= {name: {"type": "mean", "field": name} for name in ("ack_rtt", "response_time")}
    config = {
        "sources": {"wire": {"type": "pcap", "path": str(path)}},
        "operators": {
            "rows": {"type": "tcp_analysis", "input": "wire"},
            "total": {"type": "aggregate", "input": "rows", "by": by, "metrics": metrics},
        },
        "sinks": {"out": {"type": "jsonl", "input": "total", "path": str(folder / "result.jsonl")}},
    }
    (folder / "config.yaml").write_text(json.dumps(config))
    return [*STREAMPIPE, "run", folder / "config.yaml", "--report", folder / "report.json"]


def tshark(path: Path) -> list:
    figures = "io,stat,0,tcp.analysis.retransmission,AVG(tcp.analysis.ack_rtt)tcp.analysis.ack_rtt"
    return ["tshark", "-nq", "-o", "tcp.desegment_tcp_streams:false", "-r", path, "-z", figures]


def speed(folder: Path, shape: str, targets: Targets) -> list[list[object]]:
    path, few, one = (write(*SHAPES[shape], packets) for packets in (PACKETS, TSHARK_PACKETS, 1))
    programs = {
        "tshark": (tshark, few, TSHARK_PACKETS),
        "tcptrace": (lambda path: ["tcptrace", "-n", "-r", "-l", path], path, PACKETS),
        "`tcp_analysis`, in total": (partial(streampipe, folder, by=()), path, PACKETS),
        "`tcp_analysis`, by server": (partial(streampipe, folder), path, PACKETS),
    }
    rates, table = {}, []
    for name, (command, whole, packets) in programs.items():
        starting = best_process(command(one), repeats=2).seconds
        run = best_process(command(whole), repeats=1 if name == "tcptrace" else 2)
        rates[name] = packets / (run.seconds - starting)
        table.append(
            [shape, name, f"{rates[name] / 1e6:.3g}", f"{starting:.2f}", round(run.peak_mb)]
        )
    rows = map(json.loads, (folder / "result.jsonl").read_text().splitlines())
    assert sum(row["retransmission"] for row in rows) > PACKETS / 200
    for job, peer, target in COMPARISONS:
        ratio = rates[f"`tcp_analysis`, {job}"] / rates[peer]
        targets.at_least(f"{shape}, {job}: speed over {peer}'s", ratio, target)
    return table


def memory(folder: Path, targets: Targets) -> None:
    floods = (capture(syns, count) for count in (SYNS // 5, SYNS))
    few, many = (run_process(streampipe(folder, flood, by=())) for flood in floods)
    assert account(folder)["noted"]["evicted"] == SYNS - 250_000
    print(f"{few.peak_mb:.0f} MB for 2 M SYNs, and {many.peak_mb:.0f} MB for 10 M")
    targets.at_most("memory for 10 M SYNs over 2 M", many.peak_mb / few.peak_mb, 1.05)


if __name__ == "__main__":
    if not (shutil.which("tcptrace") and shutil.which("tshark")):
        sys.exit("tcptrace and tshark are needed")
    targets = Targets()
    with tempfile.TemporaryDirectory() as scratch:
        rows = [row for shape in SHAPES for row in speed(Path(scratch), shape, targets)]
        print_table(["traffic", "program", "M packets/s", "start-up s", "peak MB"], rows)
        memory(Path(scratch), targets)
    targets.finish()
