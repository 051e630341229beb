"""One sketch for each stored format that has a public class, and questions for it."""

import json
from dataclasses import asdict

import numpy as np

from streampipe import selection, sketches

_LENGTH = 4000
# Arithmetic, since numpy does not promise the same random numbers in every version.
_STEPS = np.arange(_LENGTH)
_VALUES = np.where(_STEPS % 5 == 0, 7, _STEPS**3 % 10007)
FIRST_HALF, SECOND_HALF = np.split(_VALUES, 2)


def _median(sketch):
    return sketch.quantile(0.5)


def _estimate(sketch):
    return sketch.estimate()


# tag -> the class, its arguments, and a question
SKETCHES = {
    "QNTL": (sketches.Quantiles, ([0.5], 1024), _median),
    "HHIT": (sketches.HeavyHitters, (16,), lambda sketch: sketch.top(3)),
    "DIST": (sketches.Distinct, (8,), _estimate),
    "GKQS": (sketches.GreenwaldKhanna, (0.05,), _median),
    "RSVR": (sketches.Reservoir, (64,), _median),
    "AMSM": (sketches.Moments, (64,), lambda sketch: [sketch.moment(), sketch.entropy()]),
    "GMF1": (selection.RandomOrderSelection, (0.5, _LENGTH), _estimate),
    "GMST": (selection.StaggeredSelection, ([0.5],), _median),
    "GMLR": (selection.TailSelection, (0.99, _LENGTH), _estimate),
    "GMEQ": (selection.EquiDepthHistogram, (3, _LENGTH), lambda sketch: sketch.boundaries()),
    "MPAT": (selection.MunroPaterson, (0.5, 256), _estimate),
    "ORDR": (selection.OrderCheck, (64,), lambda sketch: sketch.report()),
}


def half_fed(tag):
    cls, arguments, _ = SKETCHES[tag]
    (sketch := cls(*arguments)).update(FIRST_HALF)
    return sketch


def load(tag, data):
    return SKETCHES[tag][0].from_bytes(data)


def answers(tag, sketch):
    """What it says now, and after the rest of the stream, which takes all of its state."""
    ask = SKETCHES[tag][2]
    found = {"stored": ask(sketch)}
    sketch.update(SECOND_HALF)
    found["continued"] = ask(sketch)
    return json.loads(json.dumps(found, default=asdict))
