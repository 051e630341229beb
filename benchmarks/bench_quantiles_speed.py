"""Update speed of Quantiles beside DataSketches KLL, and what a sketch costs besides."""

from functools import partial

import numpy as np

from benchmarks.harness import Targets, best_seconds, print_table
from benchmarks.quantiles_contenders import CONTENDERS, OURS
from benchmarks.quantiles_scoring import TARGETS
from benchmarks.quantiles_streams import STREAMS
from streampipe.sketches.quantiles._store import Store

N = 10**7
KEYS = 100_000


def packet_lengths(rng, n):
    common = rng.choice([60, 66, 1514], n)
    return np.where(rng.random(n) < 0.5, common, rng.integers(60, 1515, n)).astype(np.uint32)


# The stream, the values in each call, and whether twice KLL's speed is the target.
CASES = [
    ("log-normal", N, True),
    ("log-normal", 65_536, True),
    ("log-normal", 10_000, True),
    ("narrow clusters", 65_536, True),
    ("drift", 65_536, True),
    ("packet lengths", 40_000, True),
    ("log-normal", 1000, False),
    ("sorted", 65_536, False),
    ("zoom in", 65_536, False),
]


def one_by_one(contender, values):
    update = contender.new().update
    for value in values:
        update(value)


def merge_all(contender, parts):
    whole = contender.new()
    for part in parts:
        whole.merge(part)


def keyed_window(values, each):
    store, ids = Store(TARGETS, 16384), np.arange(KEYS)
    store.grow(KEYS)
    store.update(ids, np.arange(KEYS + 1) * each, values, None)
    store.report(ids, TARGETS).json()


def main():
    targets, rows, pair = Targets(), [], (CONTENDERS[OURS], CONTENDERS["KLL"])
    for stream, batch, judged in CASES:
        values = (STREAMS | {"packet lengths": packet_lengths})[stream](np.random.default_rng(0), N)
        ours, kll = (
            N / 1e6 / best_seconds(partial(contender.fed, given, batch))
            for contender, given in zip(pair, (values, values.astype(float)), strict=True)
        )
        rows.append([stream, f"{batch:,}", f"{ours:.0f}", f"{kll:.0f}", f"{ours / kll:.1f}"])
        if judged:
            targets.at_least(f"{stream}, {batch:,} a call: speed / KLL's", ours / kll, 2)
    values = STREAMS["log-normal"](np.random.default_rng(0), 10**6)
    ours, kll = (1 / best_seconds(partial(one_by_one, each, values.tolist())) for each in pair)
    rows.append(["log-normal", "1", f"{ours:.1f}", f"{kll:.1f}", f"{ours / kll:.1f}"])
    print_table(["stream", "values a call", "M values/s", "KLL", "ratio"], rows)

    rows, lengths = [], packet_lengths(np.random.default_rng(0), 10**6)
    for name, given in (("packet lengths", lengths), ("log-normal", values)):
        costs = []
        for contender in pair:
            own = given if contender is CONTENDERS[OURS] else given.astype(float)
            parts = [contender.fed(part) for part in np.split(own, 50)]
            costs.append(f"{best_seconds(partial(merge_all, contender, parts)) / 50 * 1e6:.0f}")
        rows.append([f"one merge, {name}", *costs])
    for each in (5, 100):
        floats = STREAMS["log-normal"](np.random.default_rng(0), each * KEYS)
        seconds = best_seconds(partial(keyed_window, floats, each))
        rows.append([f"a key of {each} floats, new to JSON", f"{seconds / KEYS * 1e6:.1f}", ""])
    print_table(["work", "µs", "KLL"], rows)
    targets.finish()


if __name__ == "__main__":
    main()
