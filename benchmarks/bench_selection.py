"""The claims of the selection papers, measured: python -m benchmarks selection

`python -m benchmarks.bench_selection --plot` also redraws docs/images/selection.png.
Streams are independent uniform draws, which are in random order, and all are seeded.
"""

import math
import sys
from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks.harness import ROOT, Targets, best_seconds, print_table
from streampipe.selection import (
    PRACTICAL,
    PRINTED,
    ByRandomOrder,
    BySampling,
    EquiDepthHistogram,
    MunroPaterson,
    RandomOrderSelection,
    StaggeredSelection,
    TailSelection,
    exact_quantiles,
    histogram_error,
    reordered,
)
from streampipe.sketches.ranks.convention import rank_of
from streampipe.sketches.ranks.greenwald_khanna import GreenwaldKhanna
from streampipe.sketches.sampling.reservoir import Reservoir

BATCH = 2**16


@dataclass
class Chart:
    title: str
    x_label: str
    y_label: str
    xs: list
    lines: dict[str, list[float]] = field(default_factory=dict)
    scales: tuple[str, str] = ("log", "log")

    def add(self, name, y):
        self.lines.setdefault(name, []).append(float(y))

    def exponent(self, name):
        return np.polyfit(np.log(self.xs), np.log(self.lines[name]), 1)[0]

    def show(self, fit=False):
        header = [f"{self.y_label}, by {self.x_label}", *(f"{x:,}" for x in self.xs)]
        rows = [
            [name, *(f"{y:,.0f}" if y >= 100 else f"{y:.3g}" for y in ys)]
            + [f"{self.exponent(name):.2f}" for _ in range(fit)]
            for name, ys in self.lines.items()
        ]
        print_table(header + ["fitted exponent"] * fit, rows)
        return self


def batches(n, seed):
    rng = np.random.default_rng([n, seed])
    return (rng.random(min(BATCH, n - start)) for start in range(0, n, BATCH))


def rank_errors(selections, replay):
    """Feed them all one stream, and count how far each one's own answer is from its rank."""
    for batch in replay():
        for selection in selections:
            selection.update(batch)
    guesses = [selection.guess for selection in selections]
    ranks = sum(np.array([np.count_nonzero(b <= guess) for guess in guesses]) for b in replay())
    return np.abs(ranks - [rank_of(each.q, each.count) for each in selections])


def mean_errors(makers, n, seeds, qs=(0.5,), reorder=None):
    """Each maker's mean rank error and its largest stored state, over `qs` and the seeds."""
    errors, sizes = [], []
    for seed in range(seeds):
        selections = [make(q, n, seed=seed) for make in makers.values() for q in qs]
        held = reorder and [reorder(np.concatenate(list(batches(n, seed))))]
        errors.append(rank_errors(selections, lambda s=seed, h=held: h or batches(n, s)))
        sizes.append([len(selection.to_bytes()) for selection in selections])
    shape = (seeds, len(makers), len(qs))
    means, largest = np.reshape(errors, shape).mean((0, 2)), np.reshape(sizes, shape).max((0, 2))
    return zip(makers, means, largest, strict=True)


def figure_1(**options):
    return lambda q, n, seed: RandomOrderSelection(q, n, seed=seed, **options)


class Staggered(StaggeredSelection):
    """Looks like the selections that know their length, to `rank_errors`."""

    def __init__(self, q, n, seed):
        super().__init__([q], seed=seed)
        self.q = q

    @property
    def guess(self):
        return super().guess(self.q)


def error_against_length(targets):
    lengths = {10**5: 48, 10**6: 24, 10**7: 8, 10**8: 4}
    errors = Chart("Figure 1: error against length", "n", "mean rank error", list(lengths))
    state = Chart("Figure 1: state against length", "n", "stored bytes", list(lengths))
    makers = {
        "printed constants": figure_1(constants=PRINTED, self_correcting=False),
        "practical constants": figure_1(self_correcting=False),
        "self-correcting": figure_1(),
    }
    for n, seeds in lengths.items():
        for name, error, size in mean_errors(makers, n, seeds, qs=(0.25, 0.5, 0.9)):
            errors.add(name, error)
            state.add(name, size)
    for name in ("practical constants", "self-correcting"):
        targets.at_most(f"exponent of the rank error, {name}", errors.exponent(name), 0.6)
    sizes = state.lines["self-correcting"]
    targets.at_most("growth of state / growth of (ln n)²", sizes[-1] / sizes[0] / (8 / 5) ** 2, 1)
    state.scales = ("log", "linear")
    del state.lines["practical constants"]  # the same state as the self-correcting one
    return errors.show(fit=True), state.show()


def error_without_length():
    lengths = {10**4: 48, 10**5: 24, 10**6: 12}
    chart = Chart("Unknown length", "n", "mean rank error", list(lengths))
    for n, seeds in lengths.items():
        for name, error, _ in mean_errors({"staggered instances": Staggered}, n, seeds):
            chart.add(name, error)
    return chart.show(fit=True)


def error_against_adversary():
    chart = Chart(
        "Error against t, n = 10⁶", "t", "mean rank error", [10, 100, 1000, 10_000, 100_000]
    )
    for t in chart.xs:
        for strategy, target in (("random", None), ("lowest", None), ("nearest", 0.5)):
            makers = {f"strategy {strategy}": figure_1(t=t)}
            if strategy == "nearest":
                makers["nearest, with caution = 1"] = figure_1(
                    t=t, constants=replace(PRACTICAL, caution=1)
                )

            def attack(values, t=t, strategy=strategy, target=target):
                return reordered(values, t, strategy, target=target)

            for name, error, _ in mean_errors(makers, 10**6, 6, reorder=attack):
                chart.add(name, error)
    return chart.show()


def error_against_depth():
    n = 10**7
    chart = Chart("Low ranks, n = 10⁷", "k", "mean rank error", [300, 3000, 30_000, 300_000])
    makers = {"TailSelection": TailSelection, "Figure 1": figure_1(self_correcting=False)}
    for k in chart.xs:
        for name, error, _ in mean_errors(makers, n, 6, qs=(k / n, 1 - k / n)):
            chart.add(name, error)
    return chart.show(fit=True)


def passes_against_length():
    lengths = {10**3: 8, 10**4: 8, 10**5: 8, 10**6: 8, 10**7: 3, 10**8: 1}
    chart = Chart("Exact median, memory = 256", "n", "passes", list(lengths))
    chart.scales = ("log", "linear")
    for n, seeds in lengths.items():
        for name, method in (
            ("ByRandomOrder", ByRandomOrder(n, memory=256)),
            ("BySampling", BySampling(memory=256)),
        ):
            runs = [
                exact_quantiles(lambda n=n, s=s: batches(n, s), [0.5], method) for s in range(seeds)
            ]
            chart.add(name, np.mean([run.passes for run in runs]))
    return chart.show()


def failures_against_space():
    chart = Chart("Munro-Paterson median", "space / √n", "failure rate", [0.25, 0.5, 1, 1.5, 2, 4])
    chart.scales = ("linear", "linear")
    for n, seeds in ((10**4, 100), (10**6, 30)):
        failures = np.zeros(len(chart.xs))
        for seed in range(seeds):
            medians = [MunroPaterson(0.5, round(x * math.sqrt(n))) for x in chart.xs]
            for batch in batches(n, seed):
                for median in medians:
                    median.update(batch)
            failures += [median.failed for median in medians]
        chart.lines[f"n = {n:,}"] = list(failures / seeds)
    return chart.show()


def histogram_against_length():
    lengths = {10**4: 8, 10**5: 8, 10**6: 4, 10**7: 2}
    chart = Chart("Equi-depth histogram, 10 buckets", "n", "μ", list(lengths))
    for n, seeds in lengths.items():
        errors = []
        for seed in range(seeds):
            values = np.concatenate(list(batches(n, seed)))
            histogram, sample = EquiDepthHistogram(10, n, seed=seed), Reservoir(4096, seed=seed)
            histogram.update(values)
            sample.update(values)
            answers = histogram.boundaries(), [sample.quantile(i / 10) for i in range(1, 10)]
            errors.append([histogram_error([b.value for b in each], values) for each in answers])
        chart.add("EquiDepthHistogram", np.mean(errors, 0)[0])
        chart.add("sample of 4,096", np.mean(errors, 0)[1])
    return chart.show(fit=True)


def constants_nearby():
    n, rows = 10**6, []
    for change in ({}, {"epsilon": 0.1}, {"epsilon": 0.4}, {"share": 0.1}, {"share": 0.5}):
        constants, bounds = replace(PRACTICAL, **change), []
        makers = {on: figure_1(constants=constants, self_correcting=on) for on in (False, True)}
        (_, plain, _), (_, corrected, size) = mean_errors(makers, n, 8, qs=(0.5, 0.9))
        for seed in range(8):
            selection = makers[True](0.5, n, seed)
            for batch in batches(n, seed):
                selection.update(batch)
            bounds.append(selection.estimate().rank_error)
        figures = (plain, corrected, np.mean(bounds), size)
        rows.append([constants.epsilon, constants.share, *(f"{x:,.0f}" for x in figures)])
    print_table(["ε", "c₁", "error", "self-corrected", "reported rank_error", "bytes"], rows)


def speed(targets):
    from datasketches import kll_doubles_sketch

    n = 10**7
    held = list(batches(n, 0))
    makers = {
        "DataSketches KLL, k = 200": lambda: kll_doubles_sketch(200),
        "Figure 1": lambda: RandomOrderSelection(0.5, n, self_correcting=False),
        "Figure 1, self-correcting": lambda: RandomOrderSelection(0.5, n),
        "TailSelection, p99.9": lambda: TailSelection(0.999, n),
        "StaggeredSelection": StaggeredSelection,
        "MunroPaterson": lambda: MunroPaterson(0.5, MunroPaterson.space_for(n)),
        "GreenwaldKhanna": GreenwaldKhanna,
        "Reservoir": Reservoir,
    }

    def feed(sketch):
        for batch in held:
            sketch.update(batch)

    rates = {name: n / best_seconds(lambda m=make: feed(m())) for name, make in makers.items()}
    peer = next(iter(rates.values()))
    print_table(
        ["", "million values/s", "× KLL"],
        [[name, f"{rate / 1e6:.0f}", f"{rate / peer:.1f}"] for name, rate in rates.items()],
    )
    for name in ("Figure 1", "Figure 1, self-correcting"):
        targets.at_least(f"{name}: speed / KLL's", rates[name] / peer, 1)


def plot(charts):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 13), layout="constrained")
    for axes, chart in zip(figure.subplots(4, 2).flat, charts, strict=True):
        for name, ys in chart.lines.items():
            axes.plot(chart.xs, ys, marker="o", label=name)
        axes.set(title=chart.title, xlabel=chart.x_label, ylabel=chart.y_label)
        axes.set(xscale=chart.scales[0], yscale=chart.scales[1])
        if chart.scales[1] == "linear":
            axes.set_ylim(bottom=0)
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(ROOT / "docs/images/selection.png", dpi=80)


def main():
    targets = Targets()
    if "--speed" not in sys.argv:
        charts = [
            *error_against_length(targets),
            error_without_length(),
            error_against_adversary(),
            error_against_depth(),
            passes_against_length(),
            failures_against_space(),
            histogram_against_length(),
        ]
        constants_nearby()
        if "--plot" in sys.argv:
            plot(charts)
    speed(targets)
    targets.finish()


if __name__ == "__main__":
    main()
