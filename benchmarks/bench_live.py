"""Live capture against tcpdump, and UDP against plain asyncio. It needs root.

All traffic stays in a network namespace that is made for the run.
"""

import json
import re
import signal
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks import live_load
from benchmarks.harness import ROOT, Targets, data_folder, print_table
from benchmarks.main_job import main_config, run_command
from streampipe.sources.generators.traffic import Traffic, TrafficGenerator
from tests.namespaces import CAPTURING, SENDING, Namespace
from tests.support import udp_frame

SECONDS = 3
RING_MB = 64
UDP_PORT, UDP_BUFFER_MB, DATAGRAM_BYTES = 9000, 8, 100
# The kernel cuts each send into this many datagrams, so that the sender is not the limit.
UDP_SEGMENT, SEGMENTS = 103, 64
SOL_PACKET, PACKET_VNET_HDR, PACKET_QDISC_BYPASS = 263, 15, 20


class Trial(NamedTuple):
    sent: int
    taken: int
    cpu_seconds: float

    @property
    def lost(self) -> int:
        return self.sent - self.taken


def frames(payload: int | None = None) -> list[bytes]:
    """From Zipf sources, in the usual mix of sizes or with one size of `payload`."""
    traffic = Traffic(packets=100_000, hosts=100_000)
    rows = [row for each in TrafficGenerator(traffic).readings() for row in each.batch.to_dicts()]
    return [
        udp_frame(row["src"], row["dst"], payload=bytes(payload or row["length"] - 42))
        for row in rows
    ]


def frame_trains() -> list[bytes]:
    """Each is cut by the kernel into 60-byte frames, which is quicker than sending those."""
    # virtio_net_hdr: checksum needed, UDP segmentation, and the sizes and offsets for them
    header = struct.pack("BBHHHH", 1, 5, 42, 18, 34, 6)
    return [header + frame for frame in frames(18 * SEGMENTS)]


def datagram_trains() -> list[bytes]:
    random = np.random.default_rng(0)
    count = 1024 * SEGMENTS
    records = (
        {"host": f"web-{host}", "path": "/api/items", "status": 200, "ms": round(ms, 3)}
        for host, ms in zip(
            random.integers(100, size=count), random.lognormal(3, 1, count), strict=True
        )
    )
    datagrams = [json.dumps(record).encode().ljust(DATAGRAM_BYTES) for record in records]
    return [b"".join(datagrams[at : at + SEGMENTS]) for at in range(0, count, SEGMENTS)]


def receive(
    command: list[str], table: str, entry: str, send: Callable[[], int], settle: float
) -> tuple[int, float, str]:
    """Sends once `entry` is in the kernel's `table`. Returns the count, CPU time and output."""
    output = data_folder() / "live-output"
    with (
        output.open("w") as file,
        subprocess.Popen(command, stdout=file, stderr=subprocess.STDOUT) as process,
    ):
        try:
            deadline = time.monotonic() + 30
            while entry not in Path(f"/proc/thread-self/net/{table}").read_text():
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"{command} did not start: {output.read_text()}")
                time.sleep(0.05)
            time.sleep(0.3)
            before = sum(psutil.Process(process.pid).cpu_times()[:2])
            sent = send()
            time.sleep(settle)
            cpu_seconds = sum(psutil.Process(process.pid).cpu_times()[:2]) - before
            process.send_signal(signal.SIGINT)
            process.wait(30)
        finally:
            process.kill()
    return sent, cpu_seconds, output.read_text()


def streampipe(config: dict, *arguments) -> Trial:
    report = data_folder() / "live-report.json"
    command = [*run_command(config, "live"), "--report", str(report)]
    sent, cpu_seconds, _ = receive(command, *arguments, settle=0.1)
    nodes = json.loads(report.read_text())["nodes"]
    if nodes["wire"]["in"] != sent:
        raise RuntimeError(f"{sent} were sent, but the account has {nodes['wire']}")
    return Trial(sent, nodes["stats"]["absorbed"], cpu_seconds)


def capture_trials(
    sender: socket.socket, load: list[bytes], rate: float | None, each: int = 1
) -> list[Trial]:
    """`rate` counts messages, and `each` of them becomes that many packets."""
    arguments = ("packet", " 0003 ", lambda: each * live_load.send(sender, load, SECONDS, rate))
    command = f"tcpdump -n -Z root -i {CAPTURING} -B {RING_MB * 1024} -w /dev/null".split()
    # tcpdump gets its last block only after a second, and does not wait for it.
    sent, cpu_seconds, output = receive(command, *arguments, settle=2.1)
    captured = int(re.search(r"(\d+) packets captured", output)[1])
    config = main_config(Path())
    config["sources"]["wire"] = {"type": "interface", "name": CAPTURING, "buffer_mb": RING_MB}
    return [Trial(sent, captured, cpu_seconds), streampipe(config, *arguments)]


def udp_trials() -> list[Trial]:
    trains = datagram_trains()

    def flood() -> int:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, DATAGRAM_BYTES)
            sender.connect(("127.0.0.1", UDP_PORT))
            return SEGMENTS * live_load.send(sender, trains, SECONDS, None)

    arguments = ("udp", f":{UDP_PORT:04X} ", flood)
    peer = [sys.executable, str(ROOT / "benchmarks/peers/asyncio_udp.py")]
    peer += [str(UDP_PORT), str(UDP_BUFFER_MB << 20)]
    sent, cpu_seconds, output = receive(peer, *arguments, settle=0.1)
    latency = {"type": "quantiles", "field": "ms", "q": [0.5, 0.99]}
    stats = {"window": "1s", "by": ["host"], "metrics": {"latency": latency}}
    config = {
        "sources": {"wire": {"type": "udp", "listen": UDP_PORT, "buffer_mb": UDP_BUFFER_MB}},
        "operators": {"stats": {"type": "aggregate", "input": "wire", **stats}},
        "sinks": {"out": {"type": "jsonl", "input": "stats"}},
    }
    return [Trial(sent, int(output), cpu_seconds), streampipe(config, *arguments)]


def cells(trial: Trial) -> list[str]:
    cost = trial.cpu_seconds / trial.taken * 1e9
    return [f"{trial.sent / SECONDS / 1e6:.2f}", f"{trial.lost:,}", f"{cost:.0f}"]


def main() -> None:
    with Namespace() as namespace, namespace.entered(), namespace.sender() as sender:
        mixed = frames()
        trials = {
            "mixed sizes, paced": capture_trials(sender, mixed, 100_000),
            "mixed sizes, flat out": capture_trials(sender, mixed, None),
            "60 bytes, flat out": capture_trials(sender, frames(18), None),
        }
        namespace.ip(f"link set {SENDING} gso_max_size 1024")  # or trains would cross it whole
        sender.setsockopt(SOL_PACKET, PACKET_QDISC_BYPASS, 0)
        sender.setsockopt(SOL_PACKET, PACKET_VNET_HDR, 1)
        trials["60 bytes in trains, flat out"] = capture_trials(
            sender, frame_trains(), None, SEGMENTS
        )
        plain, udp = udp_trials()
    rows = [[name, *cells(theirs), *cells(ours)] for name, (theirs, ours) in trials.items()]
    sustained = [ours for theirs, ours in trials.values() if not theirs.lost]
    targets = Targets()
    figures = ["M packets/s", "lost", "CPU ns a packet"]
    print_table(["load", *(f"{who}: {x}" for who in ("tcpdump", "ours") for x in figures)], rows)
    print_table(
        ["UDP receiver", "M sent/s", "lost", "CPU ns a record", "M taken/s"],
        [
            [name, *cells(trial), f"{trial.taken / SECONDS / 1e6:.2f}"]
            for name, trial in {"asyncio + orjson": plain, "streampipe": udp}.items()
        ],
    )
    targets.at_least("loads that tcpdump sustained", len(sustained), 1)
    targets.at_most("packets lost at those loads", sum(trial.lost for trial in sustained), 0)
    targets.at_least("UDP records taken, over plain asyncio's", udp.taken / plain.taken, 3)
    targets.finish()


if __name__ == "__main__":
    main()
