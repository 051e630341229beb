"""Bytes that earlier releases stored must still load, and go on as if never stored."""

import json
import re
import shutil
from contextlib import chdir
from pathlib import Path
from zipfile import ZipFile

import pytest

from fuzz.targets.sketches import FORMATS
from streampipe import Pipeline, envelope, selection, window_state
from streampipe.runtime import checkpoints
from streampipe.sketches import Distinct
from tests.add_fixtures import SKETCHES, STORED, fresh_sketch, store_window_state
from tests.sketches.samples import sketch_classes
from tests.support import ROOT, assert_balanced, cli, json_lines


def by_name(path):
    return path.name


def answer(sketch):
    return sketch.estimate() if isinstance(sketch, Distinct) else sketch.top(100)


@pytest.mark.parametrize("path", sorted(STORED.glob("*.v*[0-9]")), ids=by_name)
def test_a_stored_sketch_answers_and_goes_on_as_a_new_one_does(path):
    fresh = fresh_sketch(path.stem)
    stored = type(fresh).from_bytes(path.read_bytes())
    for _ in range(2):
        assert (answer(stored), stored.skipped) == (answer(fresh), fresh.skipped)
        for sketch in (stored, fresh):
            sketch.update(*SKETCHES[path.stem][1])


def assert_agree(ours, theirs):
    """A release may sharpen an estimate. Its bounds must still meet the old ones."""
    if isinstance(ours, dict) and ours.get("lower") is not None:
        assert max(ours["lower"], theirs["lower"]) <= min(ours["upper"], theirs["upper"])
    elif isinstance(ours, dict):
        for key in ours:
            assert_agree(ours[key], theirs[key])
    elif isinstance(ours, list):
        for pair in zip(ours, theirs, strict=True):
            assert_agree(*pair)
    else:
        assert ours == theirs


def spell_out_lateness(path):
    """Version 1 was written when no lateness meant 0, and it has already dropped late records."""
    config = json.loads(path.read_text())
    for options in config["operators"].values():
        if isinstance(window := options.get("window"), str):
            window = {"size": window}
        if window and "size" in window:
            options["window"] = {"lateness": 0} | window
    path.write_text(json.dumps(config))


@pytest.mark.parametrize("path", sorted(STORED.glob("checkpoint.*")), ids=by_name)
async def test_a_stored_checkpoint_resumes(path, tmp_path):
    async def run():
        assert_balanced(report := await Pipeline.from_yaml("pipeline.yaml").run())
        return report["nodes"]["wire"]["in"], outputs()

    def outputs():
        return {path.name: json_lines(path.read_text()) for path in Path().glob("*.jsonl")}

    with chdir(tmp_path), ZipFile(path) as zipped:
        zipped.extractall()
        if path.stem.endswith("v1"):
            spell_out_lateness(Path("pipeline.yaml"))
        begun = outputs()
        resumed = await run()
        shutil.rmtree("state")
        unbroken = await run()
    assert resumed[0] == unbroken[0]
    for name, rows in resumed[1].items():
        assert len(rows) > len(begun[name]), name
        for row in (*rows, *unbroken[1][name]):
            if row.get("start") == "2026-01-05T10:00:01Z":
                del row["ts"]  # the release moved the row of a packet that is 28 s behind
        assert_agree(rows, unbroken[1][name])


@pytest.mark.parametrize("path", sorted(STORED.glob("window.*")), ids=by_name)
def test_a_stored_window_gives_the_rows_of_a_new_one(path, tmp_path):
    store_window_state(fresh := tmp_path / "fresh.state")
    stored, new = (json_lines(cli("merge", each).stdout) for each in (path, fresh))
    assert stored
    assert_agree(stored, new)


def test_every_version_of_every_format_has_a_fixture():
    fixtures = [path for path in (ROOT / "tests").rglob("*v[0-9]*") if path.is_file()]
    found = set()
    for path in (path for path in fixtures if re.search(r"[.-]v\d+(\.\w+)?$", path.name)):
        data = (
            ZipFile(path).read("state/checkpoint") if path.suffix == ".zip" else path.read_bytes()
        )
        if data.startswith(envelope.MAGIC):
            found.add(envelope.HEADER.unpack_from(data)[1:3])
    newest = {module.TAG: module.VERSION for module in (checkpoints, window_state)}
    assert sketch_classes() | sketch_classes(selection) <= {kind for kind, _ in FORMATS.values()}
    newest |= {tag: version for tag, (_, version) in FORMATS.items()}
    assert {(tag, n + 1) for tag, version in newest.items() for n in range(version)} <= found
