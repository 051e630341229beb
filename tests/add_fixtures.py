"""Stores today's formats under tests/stored: python -m tests.add_fixtures

Run it after raising a format's version. It never replaces a fixture, since users have those bytes.
"""

import asyncio
import json
import tempfile
from contextlib import chdir
from ipaddress import ip_address
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np

from streampipe import envelope, window_state
from streampipe.component.validation import validate_component
from streampipe.config.layout import read_config
from streampipe.runtime import checkpoints
from streampipe.sketches import Distinct, HeavyHitters
from tests import samples
from tests.support import pcap_bytes

STORED = Path(__file__).with_name("stored")

_PASSING = ("filter", "derive", "reorder", "shuffle", "adversary", "interarrival")
_PASSING += ("tcp_analysis", "names")
_NUMBERS = np.arange(3000) ** 2 % 1009 % (1 + np.arange(3000) % 300)
# name -> an empty sketch, and the arguments of its one update
SKETCHES = {
    "distinct_exact": (Distinct, [["a", "b", None, "a"]]),
    "distinct_estimating": (lambda: Distinct(8, seed=5), [_NUMBERS]),
    "heavy_hitters_numbers": (lambda: HeavyHitters(32), [_NUMBERS]),
    "heavy_hitters_text": (lambda: HeavyHitters(4), [["a", "é", "a"], [1.5, 2, 0.25]]),
    "heavy_hitters_addresses": (HeavyHitters, [list(map(ip_address, ["::1", "10.0.0.1"])), [7, 9]]),
}


def fresh_sketch(name):
    new, arguments = SKETCHES[name]
    (sketch := new()).update(*arguments)
    return sketch


def everything():
    """A config with every sample operator and metric, and a file for each operator's output."""
    operators = samples.nodes(samples.OPERATORS, "wire")
    del operators["lookup"]  # it has no state, and its table's path is this checkout's
    operators["measured"] = {
        "type": "aggregate",
        "input": "wire",
        "window": "1m",
        "by": "proto",
        "metrics": samples.METRICS,
    }
    # The operators that pass every packet on would make large files.
    operators["passed"] = {
        "type": "aggregate",
        "input": [name for name, options in operators.items() if options["type"] in _PASSING],
        "by": "src_port",
        "metrics": {"packets": {"type": "count"}},
    }
    written = [name for name, options in operators.items() if options["type"] not in _PASSING]
    sinks = {
        f"{name}_out": {"type": "jsonl", "path": f"{name}.jsonl", "input": name} for name in written
    }
    sinks["table"] = {"type": "csv", "path": "tumbling.csv", "input": "tumbling"}
    return {
        "sources": {"wire": {"type": "pcap", "path": "*.pcap"}},
        "operators": operators,
        "sinks": sinks,
        "checkpoint": {"path": "state"},
    }


def store_checkpoint(archive):
    """The folder of a run that was stopped after 1.pcap, with 2.pcap still to read."""
    frames, config = samples.traffic(), everything()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("pipeline.yaml").write_text(json.dumps(config, indent=1))
        Path("1.pcap").write_bytes(pcap_bytes(frames[:500]))
        asyncio.run(samples.run_and_keep_state(read_config(config)))
        Path("2.pcap").write_bytes(pcap_bytes(frames[500:]))
        with ZipFile(archive, "x", ZIP_DEFLATED) as zipped:
            for path in sorted(Path().rglob("*")):
                zipped.write(path)


def store_window_state(path):
    options = everything()["operators"]["measured"]
    mergeable = {
        name: metric
        for name, metric in options["metrics"].items()
        if validate_component("metric", metric).mergeable
    }
    with tempfile.TemporaryDirectory() as folder:
        (capture := Path(folder, "1.pcap")).write_bytes(pcap_bytes(samples.traffic()[:200]))
        config = {
            "sources": {"wire": {"type": "pcap", "path": str(capture)}},
            "operators": {"measured": options | {"metrics": mergeable, "window": "1d"}},
            "sinks": {"out": {"type": "state", "input": "measured", "path": str(path)}},
        }
        asyncio.run(read_config(config).new_run().run())


def main():
    STORED.mkdir(exist_ok=True)
    for name in SKETCHES:
        data = fresh_sketch(name).to_bytes()
        if not (path := STORED / f"{name}.v{envelope.HEADER.unpack_from(data)[2]}").exists():
            path.write_bytes(data)
            print(f"added {path.name}")
    if not (path := STORED / f"checkpoint.v{checkpoints.VERSION}.zip").exists():
        store_checkpoint(path)
        print(f"added {path.name}")
    if not (path := STORED / f"window.v{window_state.VERSION}.state").exists():
        store_window_state(path)
        print(f"added {path.name}")


if __name__ == "__main__":
    main()
