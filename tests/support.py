"""What many tests share: running the command, a config or one operator, and making captures."""

import asyncio
import json
import os
import socket
import struct
import subprocess
import sys
from pathlib import Path

from streampipe import Batch, Pipeline, sinks
from streampipe.component import Context, Side
from streampipe.component.validation import validate_component

ROOT = Path(__file__).resolve().parents[1]
COMMAND = [sys.executable, "-m", "streampipe"]
SECOND = 10**9
T0 = 1_767_607_200 * SECOND  # 2026-01-05T10:00:00Z


def cli(*arguments, env=None, **options):
    """Run the command to its end. Output is text unless `text=False`."""
    options = {"capture_output": True, "text": True, "timeout": 120, **options}
    environment = {**os.environ, **{key: str(value) for key, value in (env or {}).items()}}
    return subprocess.run([*COMMAND, *map(str, arguments)], env=environment, **options)


def write_config(folder, config, name="pipeline.yaml"):
    path = folder / name
    path.write_text(config if isinstance(config, str) else json.dumps(config, default=str))
    return path


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def rows_of(batches):
    return [row for batch in batches for row in batch.to_dicts()]


async def collect(stream):
    async with stream.stream() as batches:
        return rows_of([batch async for batch in batches])


def assert_balanced(report):
    for name, node in report["nodes"].items():
        leaving = node["out"] + node["absorbed"] + sum(node["dropped"].values()) + node["held"]
        assert node["in"] + node["produced"] == leaving, (name, node)


async def run_config(config, output):
    """The rows of the node `output`, and the report's nodes."""
    batches = []
    pipeline = Pipeline.from_dict(config)
    report = await pipeline.add_sink(
        "collected", sinks.callback(batches.append), input=output
    ).run()
    assert_balanced(report)
    return rows_of(batches), report["nodes"]


async def until(condition, seconds=30):
    async with asyncio.timeout(seconds):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Rig:
    """One operator with no runtime around it, and a clock that the test sets."""

    def __init__(self, options, **context):
        self.context = Context(**context)
        self.tally = self.context.tally
        self.operator = validate_component("operator", options).build(self.context)
        self.sides = {}

    def feed(self, batch):
        return self._rows(
            self.operator.process(batch if isinstance(batch, Batch) else Batch(batch))
        )

    def tick(self, now):
        self.context.now = now
        return self._rows(self.operator.tick())

    def flush(self, interrupted=False):
        return self._rows(self.operator.flush(interrupted))

    def _rows(self, outputs):
        rows = []
        for output in outputs:
            if isinstance(output, Side):
                self.sides.setdefault(output.name, []).extend(output.batch.to_dicts())
            else:
                rows += output.to_dicts()
        return rows


def udp_frame(src="10.0.0.1", dst="192.0.2.1", src_port=40000, dst_port=53, payload=b""):
    udp = struct.pack(">HHHH", src_port, dst_port, 8 + len(payload), 0) + payload
    ip = struct.pack(">BBHHHBBH", 0x45, 0, 20 + len(udp), 0, 0, 64, 17, 0)
    return bytes(12) + b"\x08\x00" + ip + socket.inet_aton(src) + socket.inet_aton(dst) + udp


def pcap_header(link=1, order="<"):
    return struct.pack(order + "IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 65535, link)


def pcap_record(ts, frame, length=None, order="<"):
    return (
        struct.pack(order + "IIII", *divmod(ts, SECOND), len(frame), length or len(frame)) + frame
    )


def pcap_bytes(packets, link=1, order="<"):
    """A nanosecond pcap file from (time, frame) or (time, frame, wire length) tuples."""
    records = (pcap_record(*packet, order=order) for packet in packets)
    return pcap_header(link, order) + b"".join(records)
