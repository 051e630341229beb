"""The plot in docs/benchmarks.md."""

from matplotlib.figure import Figure

STYLES = {
    "streampipe": {"marker": "o", "color": "#0b5cad", "s": 42, "zorder": 3},
    "KLL": {"marker": "s", "color": "#d55e00", "s": 24},
    "REQ": {"marker": "D", "color": "#e6a800", "s": 20},
    "crick": {"marker": "^", "color": "#009e73", "s": 30},
    "fastdigest": {"marker": "v", "color": "#9a6fb0", "s": 30},
    "DDSketch": {"marker": "x", "color": "#555555", "s": 24},
}
PANELS = {"targets": "At the targets: 0.5, 0.9, 0.99", "others": "At eight other quantiles"}


def draw(results, path):
    figure = Figure(figsize=(10.5, 7), layout="constrained")
    streams = list(results)
    for axes, (key, title) in zip(figure.subplots(1, 2, sharey=True), PANELS.items(), strict=True):
        for name, style in STYLES.items():
            errors = [results[stream][name][key] for stream in streams]
            axes.scatter(errors, streams, label=name, clip_on=False, **style)
        axes.set_xscale("symlog", linthresh=1, linscale=0.5)
        axes.set(title=title, xlabel="mean rank error in records (less is better)", xlim=(0, 1e7))
        axes.set_ylim(len(streams) - 0.5, -0.5)
        axes.grid(color="0.9")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(STYLES))
    figure.savefig(path, dpi=90)
