"""What a release stored still loads, gives its answers, and keeps its layout or its version."""

import json
import os
from pathlib import Path
from zipfile import ZipFile

import pytest

from tests.release import RELEASES, running, sketch_samples
from tests.release.agreement import disagreements
from tests.release.fixtures import accounts
from tests.release.layouts import envelopes, layout_changes

# ADVR has no public class. It is loaded, and stored again, inside the checkpoint.
TAGS = {*sketch_samples.SKETCHES, "CKPT", "WNDW", "ADVR"}
every_sketch = pytest.mark.parametrize("tag", sketch_samples.SKETCHES)


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, tmp_path, monkeypatch):
    """A release's folder. The current one is as that release left it in the middle of a run."""
    monkeypatch.chdir(tmp_path)
    with ZipFile(request.param / "checkpoint.zip") as archive:
        archive.extractall()
    return request.param


def fixture_path(release, tag):
    (path,) = release.glob(f"{tag}.v*")
    return path


def released_answers(release, tag):
    return json.loads((release / "answers.json").read_text())[tag]


def tagged(tag, path):
    return [each for each in envelopes(path.read_bytes()) if each.tag == tag]


def assert_none(problems):
    problems = list(problems)
    assert not problems, "\n".join(problems[:20])


def assert_same_layout(released, today):
    assert released
    for pair in zip(released, today, strict=True):
        assert_none(layout_changes(*pair))


def test_every_released_format_has_a_whole_fixture(release):
    paths = [*release.glob("*.v*"), running.CHECKPOINT]
    assert len(TAGS) >= 15
    assert {each.tag for path in paths for each in envelopes(path.read_bytes())} == TAGS
    for path in paths:
        tag = next(envelopes(path.read_bytes())).tag
        assert b"".join(each.sealed() for each in tagged(tag, path)) == path.read_bytes()


@every_sketch
def test_a_sketch_answers_and_goes_on_as_in_the_release(release, tag):
    sketch = sketch_samples.load(tag, fixture_path(release, tag).read_bytes())
    today = sketch_samples.answers(tag, sketch)
    assert_none(disagreements(released_answers(release, tag), today, tag))


@every_sketch
def test_a_sketch_keeps_its_layout(release, tag):
    data = fixture_path(release, tag).read_bytes()
    again = sketch_samples.load(tag, data).to_bytes()
    assert_none(layout_changes(next(envelopes(data)), next(envelopes(again))))


def test_window_states_give_the_same_rows_and_keep_their_layout(release):
    path = fixture_path(release, "WNDW")
    rows = running.merge_states(path, "again.state")
    assert_none(disagreements(released_answers(release, "WNDW"), rows, "WNDW"))
    assert_same_layout(tagged("WNDW", path), tagged("WNDW", Path("again.state")))


def test_the_checkpoint_resumes_to_the_rows_of_the_release(release):
    expected = json.loads(Path("expected.json").read_text())
    report = running.run()
    assert_none(disagreements(expected["rows"], running.written_rows(), "rows"))
    assert_none(disagreements(expected["accounts"], accounts(report), "accounts"))
    # This file of states was begun by the release, and finished today.
    rows = running.merge_states(running.STATES, "again.state")
    assert_none(disagreements(released_answers(release, "WNDW"), rows, "states"))


def test_the_checkpoint_keeps_its_layout(release):
    released = {tag: tagged(tag, running.CHECKPOINT) for tag in ("CKPT", "ADVR")}
    with running.CHECKPOINT.open("rb") as old:  # held open, so that its inode is not used again
        running.run(stop_after=0)
        assert not os.path.samestat(os.fstat(old.fileno()), running.CHECKPOINT.stat())
    for tag, stored in released.items():
        assert_same_layout(stored, tagged(tag, running.CHECKPOINT))
