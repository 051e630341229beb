import numpy as np
import pytest

from benchmarks.incidents import CAUSES, SECONDS, START, store, traffic, trial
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
