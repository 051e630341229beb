"""Accuracy of Quantiles beside KLL, REQ, two t-digests and DDSketch, in up to 16 KiB each.

    python -m benchmarks.bench_quantiles [PLOT.png]

The peers take most of the time, so their errors are kept between runs, under their version and
the stream's checksum. Quantiles itself is always run.
"""

import asyncio
import csv
import json
import sys
import zlib
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from itertools import pairwise

import numpy as np

from benchmarks.harness import ROOT, Targets, data_folder, print_table
from benchmarks.quantiles_contenders import BATCH, CONTENDERS, OURS, score
from benchmarks.quantiles_streams import (
    CHANGING,
    CLUSTERED,
    HOSTILE,
    SMOOTH,
    STREAMS,
    lognormal,
)
from streampipe import sources
from streampipe.sketches import Quantiles

N = 10**7
SEEDS = range(8)
LENGTHS = [10**5, 10**6, 10**7, 10**8]
PARTS = 64
TRICKLE = 100  # values a call, which is the hardest way to be given a hostile order
SHARED = ROOT.parent / "shared"


def peer_score(name, values, ordered):
    contender = CONTENDERS[name]
    label = f"{name}-{version(contender.package)}-{len(values)}-{zlib.crc32(values):08x}"
    path = data_folder() / f"quantiles-{label}.json"
    if not path.exists():
        path.write_text(json.dumps(score(name, contender.fed(values), ordered)))
    return json.loads(path.read_text())


def contest(values):
    ordered = np.sort(values)
    scores = {name: peer_score(name, values, ordered) for name in CONTENDERS if name != OURS}
    return {OURS: score(OURS, CONTENDERS[OURS].fed(values), ordered)} | scores


def generated(stream, seed):
    return contest(STREAMS[stream](np.random.default_rng(seed), N))


def trickled(stream):
    values = STREAMS[stream](np.random.default_rng(0), N)
    return score(OURS, CONTENDERS[OURS].fed(values, TRICKLE), np.sort(values))


def merged(seed):
    values = lognormal(np.random.default_rng(seed), N)
    ordered, scores = np.sort(values), {}
    for name in (OURS, "KLL"):
        whole = CONTENDERS[name].new()
        for part in np.split(values, PARTS):
            whole.merge(CONTENDERS[name].fed(part))
        scores[name] = score(name, whole, ordered)
    return scores


def growing(length, seed):
    rng, sketch, values = np.random.default_rng(seed), Quantiles(), np.empty(length)
    for batch in values.reshape(-1, BATCH):
        batch[:] = lognormal(rng, BATCH)
        sketch.update(batch)
    values.sort()
    return {OURS: score(OURS, sketch, values)}


def over_seeds(runs):
    """Errors as means, and everything else at its worst."""
    runs = list(runs)
    return {
        name: {
            figure: (np.mean if figure in ("targets", "others") else max)(
                [run[name][figure] for run in runs]
            )
            for figure in runs[0][name]
        }
        for name in runs[0]
    }


async def read_capture(path):
    lengths, times = [], []
    async with sources.pcap(str(path)).stream() as batches:
        async for batch in batches:
            rows = ~batch["ts"].is_missing()
            lengths.append(batch["length"].values.astype(np.int64))
            times.append(batch["ts"].values[rows])
    return np.concatenate(lengths or [[]]), np.diff(np.concatenate(times or [[]]))


def real_streams():
    if not (SHARED / "captures").is_dir():
        print("The rows of real data are skipped: there is no ../shared.")
        return {}
    paths = sorted((SHARED / "captures").glob("*.pcap*"))
    captures = [asyncio.run(read_capture(path)) for path in paths]
    lengths, gaps = (np.concatenate(each).astype(np.int64) for each in zip(*captures, strict=True))
    with (SHARED / "logs" / "nasa_19950801.tsv").open(encoding="latin-1") as log:
        rows = csv.DictReader(log, delimiter="\t", quoting=csv.QUOTE_NONE)
        sizes = np.array([int(row["bytes"]) for row in rows])
    return {
        "packet lengths": lengths,
        "packet gaps": gaps,
        "packet gaps, longest capture": max((each for _, each in captures), key=len),
        "web response sizes": sizes,
    }


def show(number):
    return f"{number:,.0f}" if number >= 100 else f"{number:.1f}"


def print_errors(title, results, figure, bound):
    print(f"\n{title}")
    rows = [
        [stream, *(show(each[figure]) for each in scores.values()), f"{scores[OURS][bound]:,}"]
        for stream, scores in results.items()
    ]
    print_table(["stream", *CONTENDERS, "reported bound"], rows)


def judge(targets, results):
    for stream, scores in results.items():
        ours, kll = scores[OURS], scores["KLL"]["targets"]
        digest = min(scores["crick"]["targets"], scores["fastdigest"]["targets"])
        error = ours["targets"]
        if stream in SMOOTH:
            targets.at_most(f"{stream}: error / KLL's", error / kll, 1 / 200)
            targets.at_most(f"{stream}: error / t-digest's", error / digest, 1 / 4)
        if stream in CLUSTERED:
            targets.at_most(f"{stream}: error / t-digest's", error / digest, 1 / 50)
        if stream in SMOOTH | CLUSTERED:
            targets.at_most(f"{stream}: bound at the targets", ours["bound"], N / 10_000)
        if stream in CHANGING:
            targets.at_most(f"{stream}: error / KLL's", error / kll, 1)
            targets.at_most(f"{stream}: error / t-digest's", error / digest, 2)
        if stream in HOSTILE:
            targets.at_most(
                f"{stream}: bound at any q, % of n", ours["bound anywhere"] / N * 100, 1
            )


def main():
    with ProcessPoolExecutor(2) as pool:
        results = {
            stream: over_seeds(pool.map(generated, [stream] * len(SEEDS), SEEDS))
            for stream in STREAMS
        }
        trickles = dict(zip(HOSTILE, pool.map(trickled, HOSTILE), strict=True))
        merges = over_seeds(pool.map(merged, SEEDS))
    growth = {n: over_seeds(growing(n, seed) for seed in SEEDS)[OURS] for n in LENGTHS}
    real = {f"{name} ({len(each):,})": contest(each) for name, each in real_streams().items()}
    everything = results | real

    print_errors("Mean rank error at the targets", everything, "targets", "bound")
    print_errors("Mean rank error elsewhere", everything, "others", "bound anywhere")
    sizes = [max(scores[name]["bytes"] for scores in everything.values()) for name in CONTENDERS]
    print_table(["", *CONTENDERS], [["most bytes", *(f"{size:,}" for size in sizes)]])
    print_table(
        ["values", "error", "error / n, in millionths", "reported bound"],
        [
            [f"{n:,}", show(at["targets"]), f"{at['targets'] / n * 1e6:.2f}", at["bound"]]
            for n, at in growth.items()
        ],
    )
    print_table(
        [f"{TRICKLE} values a call", "error at the targets", "bound at any q"],
        [[name, show(at["targets"]), f"{at['bound anywhere']:,}"] for name, at in trickles.items()],
    )
    print_table(
        [f"merge of {PARTS}", "error at the targets", "error elsewhere"],
        [[name, show(at["targets"]), show(at["others"])] for name, at in merges.items()],
    )
    if sys.argv[1:]:
        from benchmarks.quantiles_plot import draw

        draw(everything, sys.argv[1])

    targets = Targets()
    judge(targets, results)
    shares = [at["targets"] / n for n, at in growth.items()]
    rise = max(later / earlier for earlier, later in pairwise(shares))
    targets.at_most("error / n over its value at a tenth of n, at worst", rise, 0.99)
    targets.at_most("error / n at 10^7, in millionths", growth[N]["targets"] / N * 1e6, 2)
    widest = max(at["bound anywhere"] for at in trickles.values())
    targets.at_most(f"{TRICKLE} values a call: bound at any q, % of n", widest / N * 100, 1)
    targets.at_most("merge: error / KLL's", merges[OURS]["targets"] / merges["KLL"]["targets"], 1)
    audits = [scores[OURS] for scores in (*everything.values(), merges)]
    audits += [*growth.values(), *trickles.values()]
    targets.at_most("untrue bounds", sum(at["untrue"] for at in audits), 0)
    targets.at_most("bytes held", max(at["bytes"] for at in audits), 16384)
    targets.finish()


if __name__ == "__main__":
    main()
