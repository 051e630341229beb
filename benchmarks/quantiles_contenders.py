"""Quantiles and its peers behind one interface, each set to about 16 KiB."""

from dataclasses import dataclass

import crick
import datasketches
import ddsketch
import fastdigest
import numpy as np

from benchmarks.quantiles_scoring import OTHERS, TARGETS, audit, rank_errors
from streampipe.sketches import Quantiles

OURS = "streampipe"
BATCH = 10_000


@dataclass(frozen=True)
class Contender:
    package: str
    new: object
    update: object = lambda sketch, values: sketch.update(values)
    quantile: object = lambda sketch, q: sketch.quantile(q)
    size: object = lambda sketch: len(sketch.serialize())
    batch: int = BATCH

    def fed(self, values, batch=None):
        sketch, batch = self.new(), batch or self.batch
        for at in range(0, len(values), batch):
            self.update(sketch, values[at : at + batch])
        return sketch


def _inclusive(sketch, q):
    return sketch.get_quantile(q, inclusive=True)


def _add_by_bin(sketch, values):
    """The same counts as one `add` for each value would give, which is a Python call each."""
    if zeros := np.count_nonzero(values == 0):
        sketch.add(0, zeros)
    step = np.log(sketch._mapping.gamma)
    for sign in (1, -1):
        bins = np.ceil(np.log(sign * values[sign * values > 0]) / step).astype(np.int64)
        least = bins.min(initial=0)
        counts = np.bincount(bins - least)
        for at in np.flatnonzero(counts).tolist():
            sketch.add(sign * float(np.exp((least + at - 0.5) * step)), int(counts[at]))


# The peers are charged only for their stored form, and not for their buffers.
CONTENDERS = {
    OURS: Contender(
        "streampipe",
        Quantiles,
        quantile=lambda sketch, q: sketch.quantile(q).value,
        size=lambda s: s.nbytes,
    ),
    "KLL": Contender(
        "datasketches", lambda: datasketches.kll_doubles_sketch(680), quantile=_inclusive
    ),
    "REQ": Contender(
        "datasketches",
        lambda: datasketches.req_floats_sketch(20),
        update=lambda sketch, values: sketch.update(values.astype(np.float32)),
        quantile=_inclusive,
    ),
    "crick": Contender(
        "crick", lambda: crick.TDigest(800), size=lambda sketch: sketch.centroids().nbytes
    ),
    "fastdigest": Contender(
        "fastdigest",
        lambda: fastdigest.TDigest(1000),
        update=lambda sketch, values: sketch.batch_update(values),
        size=lambda sketch: len(sketch.to_bytes()),
    ),
    "DDSketch": Contender(
        "ddsketch",
        lambda: ddsketch.DDSketch(relative_accuracy=0.01),
        update=_add_by_bin,
        quantile=lambda sketch, q: sketch.get_quantile_value(q),
        size=lambda sketch: 8 * (len(sketch._store.bins) + len(sketch._negative_store.bins)),
        batch=10**7,
    ),
}


def score(name, sketch, ordered):
    contender = CONTENDERS[name]
    figures = {"bytes": contender.size(sketch)}
    for label, qs in (("targets", TARGETS), ("others", OTHERS)):
        answers = [contender.quantile(sketch, q) for q in qs]
        figures[label] = rank_errors(ordered, qs, answers).mean()
    return figures | (audit(sketch, ordered) if name == OURS else {})
