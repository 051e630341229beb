"""`top` and `distinct` keep all their keys in one store."""

from collections import Counter
from dataclasses import astuple
from ipaddress import ip_address

import numpy as np
import pytest

from streampipe import Batch
from streampipe.component import Context, Groups
from streampipe.component.state import pack, unpack
from streampipe.metrics.cardinality import DistinctMetric
from streampipe.metrics.heavy_hitters import Top
from streampipe.sketches import Distinct, HeavyHitters

ONLY = np.zeros(1, np.int64)
KINDS = {
    "integers": lambda n: n * 7919 - 10**6,
    "floats": lambda n: n / 4,
    "addresses": lambda n: ip_address(n * 1234567 if n % 3 else 2**128 - 1 - n),
    "text": lambda n: f'é"\n\ud55c{n}' * (n % 4),
    "surrogates": lambda n: f"\udc80{n}",
    "flags": lambda n: n % 2 == 0,
}


def built(spec, groups=1):
    (accumulator := spec.build(Context())).grow(groups)
    return accumulator


def restored(spec, accumulator):
    (copy := built(spec, 0)).restore(unpack(pack(accumulator.save())))
    return copy


@pytest.mark.parametrize("kind", KINDS)
def test_each_group_answers_as_a_sketch_of_its_own_would(kind):
    random = np.random.default_rng(0)
    specs = Top("x", weight="w", k=4, capacity=16), DistinctMetric("x", precision=8)
    whole, alone = (
        [built(spec, 3) for spec in specs],
        [(HeavyHitters(16), Distinct(8)) for _ in "abc"],
    )
    for _ in range(6):
        parts = [built(spec, 6) for spec in specs]
        sketches = [(HeavyHitters(16), Distinct(8)) for _ in range(6)]
        for _ in range(2):
            ids, sizes = random.permutation(6)[:4], random.choice([1, 3, 30, 400], 4)
            keys = [KINDS[kind](n) for n in (random.zipf(1.2, sizes.sum()) % 900).tolist()]
            weights = random.integers(5, size=len(keys))
            groups = Groups(ids, np.cumsum([0, *sizes]))
            for part in parts:
                part.update(Batch({"x": keys, "w": weights}), groups)
            for group, run in groups:
                sketches[group][0].update(keys[run], weights[run])
                sketches[group][1].update(keys[run])
            parts = list(map(restored, specs, parts))
        mapping = random.integers(3, size=6)
        for metric in range(2):
            whole[metric].merge(parts[metric], mapping)
            for theirs, group in zip(sketches, mapping, strict=True):
                alone[group][metric].merge(theirs[metric])
    tops, estimates = (each.results(np.arange(3), 1).to_list() for each in whole)
    for top, estimate, (hitters, distinct) in zip(tops, estimates, alone, strict=True):
        assert [tuple(each.values()) for each in top] == list(map(astuple, hitters.top(4)))
        assert tuple(estimate.values()) == astuple(distinct.estimate())


@pytest.mark.parametrize("spec", [Top("x"), DistinctMetric("x")], ids=["top", "distinct"])
def test_damaged_bytes_are_refused_or_harmless(spec):
    store = built(spec, 2)
    store.update(Batch({"x": ["a", "é", "a", "bcd"]}), Groups(np.arange(2), np.array([0, 3, 4])))
    saved = store.save()
    good = saved["counters"] if isinstance(saved, dict) else saved
    damaged = [good[:size] for size in range(1, len(good))]
    damaged += [good[:at] + b"\xfe" + good[at + 1 :] for at in range(len(good))]
    refused = 0
    for data in damaged:
        try:
            (copy := built(spec, 0)).restore(
                saved | {"counters": data} if good is not saved else data
            )
        except ValueError:
            refused += 1
            continue
        ids = np.arange(copy.held_groups)
        copy.merge(restored(spec, copy), ids)
        assert len(copy.results(ids, 1).to_list()) == len(ids)
    assert refused > len(good)


def long_text(number):
    return f"/search?q={number}&".ljust(2048, "x")


@pytest.mark.parametrize("skew", [1.01, 1.3, None])
@pytest.mark.parametrize("weighted", [False, True])
def test_long_texts_take_little_memory_and_are_listed_whole(skew, weighted):
    random, top, all_kept = np.random.default_rng(1), built(Top("x", weight="w")), HeavyHitters()
    for step in range(40):
        numbers = random.zipf(skew, 250) if skew else np.arange(250) + 250 * step
        keys = list(map(long_text, numbers.tolist()))
        weights = random.integers(1, 1500, 250) if weighted else np.ones(250, np.int64)
        top.update(Batch({"x": keys, "w": weights}), Groups.single(250))
        all_kept.update(keys, weights)
        [listed] = top.results(ONLY, 1).to_list()
        assert [tuple(each.values()) for each in listed] == list(map(astuple, all_kept.top(10)))
        assert len(pack(top.save())) < 96 << 10


def test_a_merge_names_a_key_by_its_hash_only_if_every_part_forgot_its_text():
    spec, truth = Top("x", k=2), Counter()
    whole = built(spec)
    for part in range(4):
        keys = [long_text(f"{part}.{n}") for n in range(40)] * 2 + [long_text("rare"), "short"]
        (store := built(spec)).update(Batch({"x": keys}), Groups.single(len(keys)))
        whole.merge(store, ONLY)
        truth.update(keys)
    [[forgotten, short]] = whole.results(ONLY, 1).to_list()
    assert forgotten["key"].startswith("(long text ")
    assert (forgotten["value"], short["key"]) == (truth[long_text("rare")], "short")
    whole.update(Batch({"x": [long_text("rare")]}), Groups.single(1))
    assert whole.results(ONLY, 1).to_list()[0][0]["key"] == long_text("rare")
