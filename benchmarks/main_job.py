"""The main job: pcap -> reorder -> 1 s windows of counts, quantiles, top and distinct sources."""

import json
from pathlib import Path

from benchmarks.harness import STREAMPIPE, data_folder


def main_config(capture: Path, by: list[str] | None = None, **window: str) -> dict:
    return {
        "sources": {"wire": {"type": "pcap", "path": str(capture)}},
        "operators": {
            "ordered": {"type": "reorder", "input": "wire", "by": "ts", "t": 1024},
            "stats": {
                "type": "aggregate",
                "input": "ordered",
                "window": {"size": "1s"} | window,
                "by": by or [],
                "metrics": {
                    "packets": {"type": "count"},
                    "bytes": {"type": "sum", "field": "length"},
                    "size": {"type": "quantiles", "field": "length", "q": [0.5, 0.9, 0.99]},
                    "talkers": {"type": "top", "field": "src", "weight": "length", "k": 10},
                    "hosts": {"type": "distinct", "field": "src"},
                },
            },
        },
        "sinks": {"out": {"type": "jsonl", "input": "stats", "path": "-"}},
    }


def run_command(config: dict, name: str) -> list[str]:
    """The command that runs `config`, which is saved under `name`."""
    path = data_folder() / f"{name}.yaml"
    path.write_text(json.dumps(config, indent=1))
    return [*STREAMPIPE, "run", str(path)]
