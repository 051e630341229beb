"""The ladder that every sketch climbs: empty, one item, NaN, estimating, merge and storage."""

import copy
import math

import numpy as np
import pytest

from streampipe import envelope
from streampipe.errors import InputError
from tests.sketches.samples import SKETCHES, sketch_classes, stream

every_sketch = pytest.mark.parametrize("kind", SKETCHES, ids=lambda kind: kind.__name__)
MERGEABLE = [kind for kind in SKETCHES if hasattr(kind, "merge")]


def fed(kind, *parts):
    sketch = SKETCHES[kind].new()
    for part in parts:
        sketch.update(part)
    return sketch


def ask(sketch):
    return SKETCHES[type(sketch)].ask(sketch)


def assert_honest(sketch, values):
    answer = ask(sketch)
    assert sketch.count == len(values)
    assert answer.lower <= SKETCHES[type(sketch)].truth(values) <= answer.upper
    assert answer.lower <= answer.value <= answer.upper


def test_every_sketch_has_a_sample():
    assert sketch_classes() == set(SKETCHES), "see tests/sketches/samples.py"


@every_sketch
def test_empty(kind):
    for sketch in (fed(kind), fed(kind, [], np.empty(0))):
        assert (sketch.count, sketch.skipped) == (0, 0)
        assert ask(sketch).value in (None, 0)


@every_sketch
@pytest.mark.parametrize("one", [7, [7], np.array([7], np.uint8)], ids=["number", "list", "array"])
def test_one_item_is_exact(kind, one):
    answer = ask(fed(kind, one))
    assert answer.lower == answer.value == answer.upper == SKETCHES[kind].truth(np.array([7]))


@every_sketch
@pytest.mark.parametrize("gap", [math.nan, None])
def test_a_missing_value_is_skipped_and_counted(kind, gap):
    sketch = fed(kind, [7.0, gap, 2.0, 7.0])
    assert (sketch.count, sketch.skipped) == (3, 1)
    assert ask(sketch) == ask(fed(kind, [7.0, 2.0, 7.0]))


@every_sketch
def test_an_estimate_has_the_truth_between_its_bounds(kind):
    values = stream(20_000)
    sketch = fed(kind, *np.array_split(values, 7))
    assert_honest(sketch, values)
    assert len(sketch.to_bytes()) < values.nbytes / 4


@pytest.mark.parametrize("kind", MERGEABLE, ids=lambda kind: kind.__name__)
@pytest.mark.parametrize("sizes", [(0, 0), (0, 5000), (5000, 0), (3, 4), (3, 5000), (9000, 5000)])
def test_a_merge_covers_both_streams_and_leaves_the_other_alone(kind, sizes):
    first, second = stream(sizes[0], 1), stream(sizes[1], 2)
    sketch, other = fed(kind, first, [None]), fed(kind, second, [None])
    before = other.to_bytes()
    sketch.merge(other)
    assert other.to_bytes() == before
    assert (sketch.count, sketch.skipped) == (sum(sizes), 2)
    if sum(sizes):
        assert_honest(sketch, np.concatenate([first, second]))


@every_sketch
@pytest.mark.parametrize("count", [0, 1, 20, 5000])
def test_a_stored_sketch_goes_on_as_the_original_does(kind, count):
    sketch = fed(kind, stream(count), [None])
    copy = kind.from_bytes(sketch.to_bytes())
    assert ask(copy) == ask(sketch)
    for each in (sketch, copy):
        each.update(stream(3000, 1))
    assert (ask(copy), copy.count, copy.skipped) == (ask(sketch), count + 3000, 1)


@every_sketch
def test_every_cut_and_every_flipped_byte_is_refused(kind):
    data = fed(kind, stream(20)).to_bytes()
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]):
            with pytest.raises(InputError, match=r"damaged|not a stored"):
                kind.from_bytes(damaged)


@every_sketch
def test_a_newer_version_or_another_sketch_is_named(kind):
    data = fed(kind, [7]).to_bytes()
    _, tag, version, _ = envelope.HEADER.unpack_from(data)
    newer = envelope.seal(tag, version + 1, envelope.unseal(data, tag, version, "sketch")[1])
    with pytest.raises(InputError, match=f"format version {version + 1}.*Upgrade"):
        kind.from_bytes(newer)
    for other in set(SKETCHES) - {kind}:
        with pytest.raises(InputError, match=f"not a {other.__name__}"):
            other.from_bytes(data)


@every_sketch
def test_a_copy_is_its_own_sketch(kind):
    sketch = fed(kind, [1, 2, 2])
    twin = copy.deepcopy(sketch)
    assert twin.to_bytes() == sketch.to_bytes()
    twin.update(3)
    assert (sketch.count, twin.count) == (3, 4)
