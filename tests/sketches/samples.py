"""A small instance of every sketch class, and a question for each."""

import pkgutil
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from streampipe import sketches
from streampipe.sketches import Distinct, HeavyHitters, Quantiles
from streampipe.sketches.ranks.greenwald_khanna import GreenwaldKhanna
from streampipe.sketches.sampling.moments import Moments
from streampipe.sketches.sampling.reservoir import Reservoir


class Sample(NamedTuple):
    new: Callable[[], Any]
    ask: Callable[[Any], Any]
    """Gives an answer with `value`, `lower` and `upper`."""
    truth: Callable[[np.ndarray], float]


def _median(values):
    return np.sort(values)[(len(values) - 1) // 2]


def _of_median(new):
    return Sample(new, lambda sketch: sketch.quantile(0.5), _median)


def _second_moment(values):
    return np.sum(np.unique(values, return_counts=True)[1] ** 2)


SKETCHES = {
    Distinct: Sample(lambda: Distinct(8), Distinct.estimate, lambda values: len(set(values))),
    HeavyHitters: Sample(
        lambda: HeavyHitters(16),
        lambda sketch: sketch.weight(7),
        lambda values: np.sum(values == 7),
    ),
    Moments: Sample(lambda: Moments(256), Moments.moment, _second_moment),
    Quantiles: _of_median(lambda: Quantiles([0.5], max_bytes=1024)),
    GreenwaldKhanna: _of_median(lambda: GreenwaldKhanna(0.05)),
    Reservoir: _of_median(lambda: Reservoir(64)),
}


def stream(count, seed=0):
    """Many distinct integers, among which 7 is common."""
    random = np.random.default_rng(seed)
    return np.where(random.random(count) < 0.2, 7, random.integers(-50_000, 100_000, count))


def sketch_classes(package=sketches):
    """Each class in `package` that takes a stream and can be stored, other than the bases."""
    inside = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    modules = [import_module(module.name) for module in inside]
    found = {
        each
        for module in modules
        for each in vars(module).values()
        if isinstance(each, type) and each.__module__ == module.__name__
        if hasattr(each, "update") and hasattr(each, "from_bytes") and each.__name__[0] != "_"
    }
    return {each for each in found if not any(each in other.__bases__ for other in found)}
