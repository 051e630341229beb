"""Quantiles and its peers behind one interface, each set to about 16 KiB."""

from dataclasses import dataclass

import crick
import datasketches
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

    def fed(self, values, batch=BATCH):
        sketch = self.new()
        for at in range(0, len(values), batch):
            self.update(sketch, values[at : at + batch])
        return sketch


def _inclusive(sketch, q):
    return sketch.get_quantile(q, inclusive=True)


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
}


def score(name, sketch, ordered):
    contender = CONTENDERS[name]
    figures = {"bytes": contender.size(sketch)}
    for label, qs in (("targets", TARGETS), ("others", OTHERS)):
        answers = [contender.quantile(sketch, q) for q in qs]
        figures[label] = rank_errors(ordered, qs, answers).mean()
    return figures | (audit(sketch, ordered) if name == OURS else {})
