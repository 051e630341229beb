import asyncio
import json

import numpy as np
import pytest

from benchmarks.incidents import CAUSES, SECONDS, START, store, traffic, trial
from streampipe import Pipeline
from tests.support import SECOND, cli, json_lines


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("cause", CAUSES)
def test_the_planted_cause_comes_first(cause, seed, tmp_path):
    named, findings = trial(cause, seed, tmp_path)
    assert named, findings[:2]


def test_a_flood_is_told_once_with_true_bounds(tmp_path):
    batch, network = traffic("flood", 3)
    store(path := tmp_path / "h", batch)
    arguments = "explain", path, "--from", START + SECONDS // 2, "--to", START + SECONDS
    found = [f for f in json_lines(cli(*arguments, "--json").stdout) if f["metric"] == "networks"]
    flooding = np.array([src.startswith("198.3.") for src in batch["src"].to_list()])
    assert batch["ts"].values[flooding].min() >= (START + SECONDS // 2) * SECOND
    assert [finding["key"] for finding in found] == [network]
    assert found[0]["change"]["lower"] <= flooding.sum() / 120 <= found[0]["change"]["upper"]
    assert cli(*arguments).stdout.startswith(f"For {network}, networks rose from 0 to ")
    early = cli("explain", path, "--from", START, "--to", START + 60)
    assert (early.returncode, early.stderr.count("to compare with")) == (1, 1)


def explained(folder, records, *more):
    (folder / "in.jsonl").write_text("\n".join(map(json.dumps, records)))
    stats = {"type": "aggregate", "input": "in", "window": "10s", "by": "k"}
    config = {
        "sources": {"in": {"type": "file", "path": str(folder / "in.jsonl")}},
        "operators": {"s": stats | {"metrics": {"n": {"type": "count"}}}},
        "sinks": {"h": {"type": "history", "input": "s", "path": str(folder / "h")}},
    }
    asyncio.run(Pipeline.from_dict(config).run())
    return cli("explain", folder / "h", "--from", START + 600, "--to", START + 1200, *more).stdout


def test_an_outage_is_a_finding(tmp_path):
    records = [{"ts": START + n, "k": "x"} for n in range(1200) if not 700 <= n < 1000]
    assert explained(tmp_path, records).startswith("Only 50% of this range has windows")


def test_a_missing_key_is_not_the_whole(tmp_path):
    records = [{"ts": START + n, "k": "x"} for n in range(1200)]
    records += [{"ts": START + n} for n in range(600, 1200)]
    found = json_lines(explained(tmp_path, records, "--json"))
    assert [(each["key"], each["after"]["value"]) for each in found] == [
        ({"k": None}, 1),
        (None, 2),
    ]
