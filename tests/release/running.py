"""Runs pipeline.yaml and the command in the current folder, and reads what they wrote."""

import asyncio
import csv
import json
import shutil
import subprocess
import sys
from contextlib import chdir, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from streampipe import Pipeline, sinks
from tests.release.inputs import write_inputs

CHECKPOINT = Path("state/checkpoint")
STATES = Path("measured.state")


@contextmanager
def in_new_folder():
    """Every path is then relative, so that nothing stored names this machine."""
    with TemporaryDirectory() as folder, chdir(folder):
        shutil.copy(Path(__file__).with_name("pipeline.yaml"), folder)
        write_inputs()
        yield


def run(stop_after=None):
    """Returns the report. It stops, as at Ctrl-C, after `stop_after` more packets."""
    pipeline, seen = Pipeline.from_yaml("pipeline.yaml"), 0

    def watch(batch):
        nonlocal seen
        seen += len(batch)
        if stop_after is not None and seen >= stop_after:
            pipeline.stop()

    pipeline.add_sink("watch", sinks.callback(watch), input="wire")
    if stop_after == 0:
        pipeline.stop()
    return asyncio.run(pipeline.run())


def merge_states(path, again):
    """The rows of a file of states. The merged states are written to `again`."""
    config = {
        "sources": {"stored": {"type": "file", "path": str(path), "format": "state"}},
        "operators": {"merged": {"type": "merge", "input": "stored"}},
        "sinks": {
            "rows": {"type": "jsonl", "input": "merged", "path": "from_states.json"},
            "states": {"type": "state", "input": "merged", "path": again, "probe": "probe-a"},
        },
    }
    asyncio.run(Pipeline.from_dict(config).run())
    return json_lines(Path("from_states.json").read_text())


def written_rows():
    from pyarrow import parquet

    rows = {path.name: json_lines(path.read_text()) for path in sorted(Path().glob("*.jsonl"))}
    rows["tumbling.csv"] = list(csv.DictReader(Path("tumbling.csv").read_text().splitlines()))
    parts = sorted(Path("tumbling.parquet").glob("*.parquet"))
    stored = [row for part in parts for row in parquet.ParquetFile(part).read().to_pylist()]
    rows["tumbling.parquet"] = json.loads(json.dumps(stored, default=lambda time: time.isoformat()))
    return rows


def command(line):
    arguments = [sys.executable, "-m", "streampipe", *line.split()]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, f"streampipe {line}: {done.stderr}"
    return done.stdout


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]
