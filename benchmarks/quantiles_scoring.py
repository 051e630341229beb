"""How quantile answers are judged against the sorted stream."""

import numpy as np

from streampipe.sketches.quantiles.sketch import report
from streampipe.sketches.ranks.convention import rank_of

TARGETS = (0.5, 0.9, 0.99)
OTHERS = (0.01, 0.1, 0.25, 0.4, 0.6, 0.75, 0.95, 0.999)
EVERYWHERE = tuple(step / 1000 for step in range(1001))


def rank_errors(ordered, qs, answers):
    """How many records each answer is from its rank in the sorted stream."""
    ranks = np.array([rank_of(q, len(ordered)) for q in qs])
    if ordered.dtype.kind == "i":  # An interpolating peer is not punished for 1499.9999.
        answers = np.round(answers).astype(np.int64)
    below, up_to = (np.searchsorted(ordered, answers, side) for side in ("left", "right"))
    return np.maximum(np.maximum(ranks - up_to, below + 1 - ranks), 0)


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
