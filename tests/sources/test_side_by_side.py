"""Captures that overlap, or are named out of order, give the flows of the merged capture."""

import subprocess

import pytest

from streampipe import Pipeline, sinks
from streampipe.sources.files import side_by_side
from tests.serving import tool
from tests.support import SECOND, T0, pcap_bytes, rows_of, run_config, udp_frame

# Each flow has a packet a second for five seconds, and so spans several files in every split.
PACKETS = [
    (T0 + n * SECOND // 10, udp_frame(src_port=1000 + n // 50 * 10 + n % 10)) for n in range(3000)
]
SPLITS = {
    "taps": [PACKETS[part::3] for part in range(3)],
    "newest first": [PACKETS[2020:], PACKETS[1010:2020], PACKETS[:1010]],
    "one within another": [
        PACKETS[1000:1500:2],
        PACKETS[:1000] + PACKETS[1001:1500:2] + PACKETS[1500:],
    ],
}


@pytest.fixture(params=SPLITS)
def paths(request, tmp_path, monkeypatch):
    monkeypatch.setattr(side_by_side, "_ALL_BUFFERS", 0)
    monkeypatch.setattr(side_by_side, "_LEAST_BUFFER", 5000)
    for index, packets in enumerate(SPLITS[request.param]):
        (tmp_path / f"{index}.pcap").write_bytes(pcap_bytes(packets))
    return sorted(map(str, tmp_path.glob("*.pcap")))


def flows_a_window(path):
    metrics = {"flows": {"type": "count"}, "packets": {"type": "sum", "field": "packets"}}
    return {
        "sources": {"wire": {"type": "pcap", "path": path}},
        "operators": {
            "flows": {"type": "flows", "input": "wire", "idle": "3s"},
            "stats": {"type": "aggregate", "input": "flows", "window": "10s", "metrics": metrics},
        },
    }


async def test_the_windows_are_those_of_mergecaps_file(paths, tmp_path):
    merged = str(tmp_path / "merged")
    subprocess.run([tool("mergecap"), "-F", "nsecpcap", "-w", merged, *paths], check=True)  # noqa: ASYNC221
    rows, _ = await run_config(flows_a_window(paths), "stats")
    assert rows == (await run_config(flows_a_window(merged), "stats"))[0]
    assert sum(row["flows"] for row in rows) == 600


async def test_a_run_that_is_stopped_again_and_again_gives_the_same_windows(paths, tmp_path):
    config = flows_a_window(paths) | {"checkpoint": {"path": str(tmp_path / "state")}}
    batches, runs = [], 0
    while not batches:
        pipeline = Pipeline.from_dict(config)
        pipeline.add_sink("out", sinks.callback(batches.append), input="stats")
        pipeline.add_sink("stop", sinks.callback(lambda _, run=pipeline: run.stop()), input="wire")
        await pipeline.run()
        runs += 1
    assert runs > 3
    assert rows_of(batches) == (await run_config(flows_a_window(paths), "stats"))[0]


async def test_with_no_window_to_fill_the_files_come_in_the_order_given(paths):
    rows, _ = await run_config({"sources": {"wire": {"type": "pcap", "path": paths}}}, "wire")
    each = [await run_config({"sources": {"in": {"type": "pcap", "path": p}}}, "in") for p in paths]
    assert rows == [row for own, _ in each for row in own]
