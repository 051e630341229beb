"""The guard fails for each kind of break, and lets additions through."""

import json
from pathlib import Path
from zipfile import ZipFile

import pytest

from streampipe import InputError, sketches
from tests.release import sketch_samples
from tests.release.agreement import disagreements
from tests.release.compatibility import losses
from tests.release.layouts import envelopes, layout_changes
from tests.release.python_names import python_facts
from tests.release.surface import as_record

RELEASE = Path(__file__).with_name("38b7c10")
SURFACE = json.loads((RELEASE / "surface.json").read_text())
PATH = "python > streampipe.sources.pcap > (path)"
T = "yaml > operators > reorder > t"
LATENESS = "yaml > operators > aggregate > window > lateness"


def lost_with(changes, corrected=None):
    today = SURFACE | {path: SURFACE.get(path, {}) | about for path, about in changes.items()}
    return losses(SURFACE, today, corrected or {})


@pytest.mark.parametrize(
    "path",
    [
        "python > streampipe.sketches.Distinct",
        "python > streampipe.Kind > TEXT",
        "python > streampipe.operators.reorder > pipe > (late)",
        "yaml > format > csv > delimiter",
        "yaml > sources > tcp > tls > cert",
        "command > quantile > --exact",
        "route > prometheus > /metrics",
        "prometheus > streampipe_node_records_in_total",
        "rows > dns.jsonl > latency",
        "report > interrupted",
    ],
)
def test_a_removal_is_named_once(path):
    today = {key: about for key, about in SURFACE.items() if not f"{key} ".startswith(f"{path} ")}
    assert losses(SURFACE, today, {}) == [f"{path}: was removed or renamed"]


@pytest.mark.parametrize(
    ("path", "change", "message"),
    [
        (T, {"default": 512}, "its default changed from 1024 to 512"),
        (T, {"required": True}, "is now required"),
        (T, {"most": 10}, "its greatest value fell"),
        (PATH, {"position": 1}, "its position changed from 0 to 1"),
        ("yaml > operators > reorder > late", {"choices": ["pass", "drop"]}, '["side"]'),
        ("yaml > operators > reorder > new", {"required": True}, "is new and required"),
        ("prometheus > streampipe_node_info", {"labels": ["node", "role"]}, '["type"]'),
    ],
)
def test_an_incompatible_change_is_named(path, change, message):
    (lost,) = lost_with({path: change})
    assert lost.startswith(path)
    assert message in lost


def test_additions_pass():
    assert not lost_with(
        {
            "yaml > operators > reorder > new": {"default": 1},
            "yaml > operators > new": {},
            "yaml > operators > new > field": {"required": True},
            "yaml > operators > reorder > late": {"choices": ["pass", "drop", "side", "new"]},
            PATH: {"required": False, "default": "-"},
        }
    )


def test_a_default_may_change_only_as_listed():
    assert lost_with({LATENESS: {"default": None}})
    assert not lost_with({LATENESS: {"default": None}}, {LATENESS: None})
    assert lost_with({LATENESS: {"default": "1s"}}, {LATENESS: None})


def test_a_change_to_the_code_is_seen(monkeypatch):
    before = as_record(python_facts())
    monkeypatch.setattr(sketches.HeavyHitters, "top", lambda self, renamed: [])
    monkeypatch.setattr(sketches, "__all__", set(sketches.__all__) - {"Reservoir"})
    lost = "\n".join(losses(before, as_record(python_facts()), {}))
    assert "sketches.Reservoir: was removed" in lost
    assert "HeavyHitters > top > (renamed): is new and required" in lost


@pytest.mark.parametrize("tag", sketch_samples.SKETCHES)
def test_a_sketch_with_other_bytes_needs_a_new_version(tag):
    stored = next(envelopes((RELEASE / f"{tag}.v1").read_bytes()))
    changed = stored._replace(payload=stored.payload[:-1])
    assert layout_changes(stored, changed)
    assert not layout_changes(stored, changed._replace(version=2))
    with pytest.raises(InputError):
        sketch_samples.load(tag, changed.sealed())


def test_a_renamed_key_in_a_checkpoint_or_a_state_needs_a_new_version():
    with ZipFile(RELEASE / "checkpoint.zip") as archive:
        checkpoint = archive.read("state/checkpoint")
    for data, key in ((checkpoint, b"turns"), ((RELEASE / "WNDW.v1").read_bytes(), b"probe")):
        stored = next(envelopes(data))
        changed = stored._replace(payload=stored.payload.replace(key, key.upper(), 1))
        assert key.decode() in layout_changes(stored, changed)[0]
        assert not layout_changes(stored, changed._replace(version=2))


def estimate(lower, upper, **more):
    return {"value": lower, "lower": lower, "upper": upper, **more}


@pytest.mark.parametrize(
    ("released", "today", "agree"),
    [
        ({"n": 3}, {"n": 3, "new": 1}, True),
        ({"n": 3}, {"n": 4}, False),
        ({"n": 3}, {}, False),
        ([{"n": 3}], [{"n": 3}] * 2, False),
        ({"partial": False}, {"partial": True}, True),
        ({"partial": True}, {"partial": False}, False),
        (estimate(1, 5), estimate(4, 9), True),
        (estimate(1, 5), estimate(6, 9), False),
        (estimate(1, 5), estimate(None, None), False),
        (estimate(1, 5, q=0.5), estimate(1, 5, q=0.9), False),
        ([estimate(4, 6, key="a")], [estimate(3, 5, key="b")], True),
        ([estimate(6, 6, key="a")], [estimate(3, 5, key="b")], False),
    ],
)
def test_exact_figures_must_be_equal_and_bounds_must_overlap(released, today, agree):
    assert (not list(disagreements(released, today))) == agree
