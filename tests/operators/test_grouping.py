from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.addresses import parse_addresses
from streampipe.batch.column import TextColumn
from streampipe.batch.dictionary import Dictionary
from streampipe.operators.windows._grouping import runs_in_order
from streampipe.operators.windows.grouping import into_runs
from tests.support import Rig


def piece(first, rows, gaps):
    ids = np.arange(first, first + rows)
    addresses, _ = parse_addresses([f"10.0.{i // 256}.{i % 256}" for i in ids])
    return Batch(
        {
            **{f"u{bits}": Column(Kind.INTEGER, ids.astype(f"uint{bits}")) for bits in (8, 16, 32)},
            "float": Column(Kind.FLOAT, np.repeat(ids / 2, 2)[::2], ids % 3 == 0 if gaps else None),
            "address": Column(Kind.ADDRESS, addresses),
            "text": [f"row {i}" for i in ids],
        }
    )


@pytest.mark.parametrize(
    "last", [piece(700, 300, False), Batch({"u8": [0.5] * 300}), Batch(rows=300)]
)
def test_rows_are_sorted_stably_by_group(last):
    batches = [piece(0, 1, False), piece(1, 699, True), last]
    numbers = np.random.default_rng(0).choice([0, 2, 3, 7], 1000).astype(np.int32)
    order = np.array([3, 8, 0, 1, 7, 6, 5, 4, 2])
    batch, groups = into_runs(batches, np.split(numbers, [1, 700]), order)
    numbers = np.argsort(order)[numbers]
    expected = Batch.concat(batches).take(np.argsort(numbers, kind="stable"))
    assert batch.to_dicts() == expected.to_dicts()
    ids, sizes = np.unique(numbers, return_counts=True)
    assert (groups.ids.tolist(), groups.sizes.tolist()) == (ids.tolist(), sizes.tolist())


@pytest.mark.parametrize("batch_rows", [50, 20_000], ids=["settled", "waiting"])
def test_results_in_several_parts_agree_with_numpy(batch_rows):
    random = np.random.default_rng(0)
    keys, sizes = random.integers(3000, size=20_000), random.integers(60, 1500, 20_000)
    metrics = {"n": {"type": "count"}, "size": {"type": "quantiles", "field": "size", "q": 0.5}}
    rig = Rig({"type": "aggregate", "by": "key", "max_keys": 2500, "metrics": metrics})
    batch = Batch({"key": keys, "size": sizes})
    for start in range(0, len(batch), batch_rows):
        rig.feed(batch.take(slice(start, start + batch_rows)))
    kept = sorted(list(dict.fromkeys(keys.tolist()))[:2500])
    groups = {key: sizes[keys == key] for key in kept} | {None: sizes[~np.isin(keys, kept)]}
    assert [(row["key"], row["n"], row["size"][0]["value"]) for row in rig.flush()] == [
        (key, len(each), np.quantile(each, 0.5, method="inverted_cdf"))
        for key, each in groups.items()
    ]


TEXTS = st.text("ab\0é\udc80\U0001f600", max_size=3).map("a long shared start ".__add__) | st.text()


@given(
    st.lists(TEXTS, min_size=1, max_size=12),
    st.lists(st.lists(st.integers(-1, 11), min_size=1), min_size=1, max_size=4),
    st.sampled_from([2, 100]),
    st.booleans(),
)
def test_text_is_grouped_and_sorted_by_its_codes(entries, batches, max_keys, shared):
    """Entries may repeat, batches may share their dictionary, and -1 stands for a missing key."""
    metrics = {"n": {"type": "count"}}
    rig = Rig({"type": "aggregate", "by": "k", "max_keys": max_keys, "metrics": metrics})
    dictionary, counts = Dictionary.of(entries), Counter()
    for codes in map(np.array, batches):
        dictionary = dictionary if shared else Dictionary.of(entries)
        column = TextColumn(codes % len(entries), dictionary, codes < 0)
        rig.feed({"k": column})
        counts.update(column.to_list())
    kept = sorted(list(counts)[:max_keys], key=lambda key: (key is None, key or ""))
    rest = counts.total() - sum(counts[key] for key in kept)
    expected = [(key, counts[key]) for key in kept] + [(None, rest)] * bool(rest)
    assert [(row["k"], row["n"]) for row in rig.flush()] == expected
    assert rig.tally.noted["overflow"] == rest


@given(
    st.lists(st.integers(-30, 30) | st.sampled_from([-(2**63), 2**63 - 1]), min_size=1, max_size=9),
    st.booleans(),
    st.sampled_from([1, 70]),
    st.sampled_from([7, 2**62 + 5]),
)
def test_times_are_cut_into_panes_unless_they_go_back(times, ordered, repeats, width):
    times = np.repeat(sorted(times) if ordered else times, repeats)
    panes = [time // width for time in times.tolist()]
    ends = {pane: row + 1 for row, pane in enumerate(panes)}
    fits = panes == sorted(panes) and len(ends) <= 4
    assert runs_in_order(times, width, 4) == (list(ends.items()) if fits else None)
