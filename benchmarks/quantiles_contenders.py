"""Quantiles and its peers behind one interface, each set to about 16 KiB, and how they are scored."""

from dataclasses import dataclass

import crick
import datasketches
import fastdigest
import numpy as np

from streampipe.sketches.quantiles import Quantiles, report
from streampipe.sketches.rank import rank_of

TARGETS = (0.5, 0.9, 0.99)
OTHERS = (0.01, 0.1, 0.25, 0.4, 0.6, 0.75, 0.95, 0.999)
EVERYWHERE = tuple(step / 1000 for step in range(1001))
BATCH = 10_000


@dataclass(frozen=True)
class Contender:
    new: object
    update: object = lambda sketch, values: sketch.update(values)
    quantile: object = lambda sketch, q: sketch.quantile(q)
    size: object = lambda sketch: len(sketch.serialize())

    def fed(self, values, batch=BATCH):
        sketch = self.new()
        for at in range(0, len(values), batch):
            self.update(sketch, values[at : at + batch])
        return sketch


def _inclusive(sketch, q):
    return sketch.get_quantile(q, inclusive=True)


# The peers are charged only for their stored form, and not for their buffers.
CONTENDERS = {
    "streampipe": Contender(
        Quantiles, quantile=lambda sketch, q: sketch.quantile(q).value, size=lambda s: s.nbytes
    ),
    "KLL": Contender(lambda: datasketches.kll_doubles_sketch(680), quantile=_inclusive),
    "REQ": Contender(
        lambda: datasketches.req_floats_sketch(20),
        update=lambda sketch, values: sketch.update(values.astype(np.float32)),
        quantile=_inclusive,
    ),
    "crick": Contender(lambda: crick.TDigest(800), size=lambda sketch: sketch.centroids().nbytes),
    "fastdigest": Contender(
        lambda: fastdigest.TDigest(1000),
        update=lambda sketch, values: sketch.batch_update(values),
        size=lambda sketch: len(sketch.to_bytes()),
    ),
}


def rank_errors(ordered, qs, answers):
    """How many records each answer is from its rank in the sorted stream."""
    ranks = np.array([rank_of(q, len(ordered)) for q in qs])
    if ordered.dtype.kind == "i":  # An interpolating peer is not punished for 1499.9999.
        answers = np.round(answers).astype(np.int64)
    below, up_to = (np.searchsorted(ordered, answers, side) for side in ("left", "right"))
    return np.maximum(np.maximum(ranks - up_to, below + 1 - ranks), 0)


def score(name, sketch, ordered):
    contender = CONTENDERS[name]
    figures = {"bytes": contender.size(sketch)}
    for label, qs in (("targets", TARGETS), ("others", OTHERS)):
        answers = [contender.quantile(sketch, q) for q in qs]
        figures[label] = rank_errors(ordered, qs, answers).mean()
    return figures | (audit(sketch, ordered) if name == "streampipe" else {})


def audit(sketch, ordered):
    """The bounds that a sketch reports at 1,001 quantiles, and how many of them are untrue."""
    [answers] = report([sketch], EVERYWHERE)
    value, lower, upper, bound = (
        np.array([answer[field] for answer in answers])
        for field in ("value", "lower", "upper", "rank_error")
    )
    truth = ordered[[rank_of(q, len(ordered)) - 1 for q in EVERYWHERE]]
    untrue = (truth < lower) | (truth > upper) | (rank_errors(ordered, EVERYWHERE, value) > bound)
    return {
        "bound": max(sketch.quantile(q).rank_error for q in TARGETS),
        "bound anywhere": bound.max(),
        "untrue": untrue.sum(),
    }
