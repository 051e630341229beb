"""Relative error from q = 0.00001 to 0.99999: Quantiles beside DDSketch and the release.

The grid that bounds it takes room from the targets, so their errors are checked too.
"""

import json
import subprocess
import sys

import numpy as np

from benchmarks.harness import Targets, data_folder, print_table
from benchmarks.quantiles_contenders import CONTENDERS, OURS
from benchmarks.quantiles_scoring import TARGETS, rank_errors
from benchmarks.quantiles_streams import STREAMS
from benchmarks.release import release_python
from streampipe.sketches.ranks.convention import rank_of

N = 2_000_000
PARTS = 1000
SEEDS = range(24)
_FAR = np.geomspace(1e-5, 0.01, 100).round(7)
QS = sorted({*_FAR.tolist(), *(1 - _FAR).round(7).tolist(), *(np.arange(1, 100) / 100).tolist()})
DRAWS = {
    "log-normal": lambda rng: rng.lognormal(size=N),
    "Pareto": lambda rng: 1 + rng.pareto(1, N),
    "nine orders": lambda rng: 10 ** rng.uniform(0, 9, N),
    "nine orders, integers": lambda rng: (10 ** rng.uniform(0, 9, N)).astype(np.int64),
}
# Each way arranges the values, and says how many sketches share them.
WAYS = {"random": (np.asarray, 1), "sorted": (np.sort, 1), "1,000 merges": (np.asarray, PARTS)}

# Run by today's Python and by the release's. The size of a call varies from stream to stream, since
# an ordered one is luckier when a target falls at the end of a call.
_ANSWER = """
import json, sys, numpy as np
from streampipe.sketches import Quantiles
path, parts, qs = json.load(sys.stdin)
for number, stream in enumerate(np.load(path)):
    whole, step = Quantiles(), 10_000 + 173 * number
    for part in np.split(stream, parts):
        sketch = Quantiles()
        for at in range(0, len(part), step):
            sketch.update(part[at : at + step])
        whole.merge(sketch)
    print(json.dumps([[each.value, each.lower, each.upper] for each in map(whole.quantile, qs)]))
"""


def answers(streams, qs, parts=1):
    """Today's, then the release's: for each stream, the values and the lower and upper bounds."""
    np.save(path := data_folder() / "quantiles-tail.npy", streams)
    for python in ([sys.executable], release_python()):
        task = json.dumps([str(path), parts, qs])
        lines = subprocess.check_output([*python, "-c", _ANSWER], input=task, text=True)
        yield [np.array(json.loads(line)).T for line in lines.splitlines()]
    path.unlink()


def percent_off(found, truth):
    return 100 * np.abs(found / truth - 1)


def judge_targets(targets):
    rows, ratios = [], []
    for name, draw in STREAMS.items():
        if name == "chaser":  # which is made to defeat today's sketch, and not the release's
            continue
        streams = [draw(np.random.default_rng(seed), N // 4) for seed in SEEDS]
        ordered = np.sort(streams)
        ours, released = (
            np.mean([rank_errors(ordered[seed], TARGETS, found[seed][0]) for seed in SEEDS])
            for found in answers(streams, TARGETS)
        )
        rows.append([name, f"{ours:.1f}", f"{released:.1f}"])
        ratios.append(ours / released)
    print_table(["stream", "rank error at the targets", "the release's"], rows)
    targets.at_most("error at the targets / the release's, on average", np.mean(ratios), 1.5)
    targets.at_most("error at the targets / the release's, at worst", max(ratios), 1.5)


def judge_tail(targets):
    rows, widths, untrue, against_peer = [], [], 0, []
    for name, draw in DRAWS.items():
        values = draw(np.random.default_rng(0))
        ordered = np.sort(values)
        truth = ordered[[rank_of(q, N) - 1 for q in QS]]
        # DDSketch is the same in any order, and is judged by its own rank convention.
        peer = CONTENDERS["DDSketch"].fed(values)
        peer_off = percent_off(
            np.array([peer.get_quantile_value(q) for q in QS]),
            ordered[[int(q * (N - 1)) for q in QS]],
        )
        for way, (arrange, parts) in WAYS.items():
            [ours], [released] = answers([arrange(values)], QS, parts)
            (value, lower, upper), (_, old_lower, old_upper) = ours, released
            off = percent_off(value, truth)
            widths.append(percent_off(upper, lower).max())
            untrue += np.count_nonzero((truth < lower) | (truth > upper))
            against_peer.append(off.mean() / peer_off.mean())
            figures = [off.mean(), peer_off.mean(), off.max(), peer_off.max()]
            bounds = [f"{widths[-1]:.2f}", f"{percent_off(old_upper, old_lower).max():,.1f}"]
            rows.append([name, way, *bounds, *(f"{figure:.2f}" for figure in figures)])
    errors = [f"{kind} error, {who}" for kind in ("mean", "worst") for who in (OURS, "DDSketch")]
    print_table(["values", "order", "widest bounds, %", "the release's", *errors], rows)
    targets.at_most("upper over lower at any q, %", max(widths), 2)
    targets.at_most("untrue bounds", untrue, 0)
    targets.at_most("mean relative error / DDSketch's, at worst", max(against_peer), 1)


def main():
    targets = Targets()
    judge_tail(targets)
    judge_targets(targets)
    targets.finish()


if __name__ == "__main__":
    main()
