"""The `numbers` source: made-up values, for trying sketches and estimators on a known stream."""

from collections.abc import Generator
from typing import Literal

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import Array
from streampipe.batch.times import SECOND, parse_time
from streampipe.component import Context, Reading, Source, State, component, option, source_function
from streampipe.errors import OptionError
from streampipe.sources.pacing import PacedSpec
from streampipe.sources.threaded import ThreadedSource

_BATCH = 1 << 15
_MAX_SORTED = 100_000_000  # 800 MB
_INTEGERS = ("ranks", "zipf")


@component("numbers")
class Numbers(PacedSpec):
    """Seeded, made-up numbers as `value`, at evenly spaced times. Every order has the same values.

    A value is `location` + `scale` × a draw from the standard form of the distribution. `ranks`,
    which is each of 1 to `count` once, and `zipf` are integers, and are not moved or scaled.
    """

    count: int = option("How many to make.", default=1_000_000, ge=0, kw_only=False)
    distribution: Literal[
        "uniform", "normal", "lognormal", "exponential", "pareto", "zipf", "ranks"
    ] = option("What they are drawn from.", default="uniform")
    location: float = option("What is added to each.", default=0, ge=-1e100, le=1e100)
    scale: float = option("What each is multiplied by.", default=1, gt=0, le=1e100)
    shape: float = option(
        "The sigma of lognormal, or the tail index of pareto and zipf.", default=1, ge=0.1, le=20
    )
    order: Literal["random", "ascending", "descending", "zigzag"] = option(
        "zigzag takes the least and the greatest in turn. Any order but random holds all the "
        "values in memory, and so does ranks.",
        default="random",
    )
    rate: float = option("Numbers a second of event time.", default=100_000, ge=0.001, le=1e9)
    start: str = option("The time of the first.", default="2026-01-05T10:00:00Z")
    seed: int = option("The same seed gives the same numbers.", default=0, ge=0)

    def check(self) -> None:
        start = parse_time(self.start)
        if start is None:
            raise OptionError("start", "give a time such as 2026-01-05T10:00:00Z")
        if self.count >= (2**63 - max(start, 0)) / SECOND * self.rate:
            raise OptionError("count", "at this rate they would go past the year 2262")
        if self.in_memory and self.count > _MAX_SORTED:
            raise OptionError("count", f"at most {_MAX_SORTED:,} values can be put in an order")
        if self.distribution in _INTEGERS and (self.location, self.scale) != (0, 1):
            raise OptionError("distribution", f"{self.distribution} takes no location or scale")

    @property
    def in_memory(self) -> bool:
        return self.order != "random" or self.distribution == "ranks"

    def columns(self) -> Schema:
        kind = Kind.INTEGER if self.distribution in _INTEGERS else Kind.FLOAT
        return Schema({"ts": Kind.TIME, "value": kind})

    def build(self, context: Context) -> Source:
        return self.paced(context, lambda _: NumberGenerator(self))


class NumberGenerator(ThreadedSource):
    def __init__(self, options: Numbers) -> None:
        self._options = options
        self._made = 0

    def restore(self, position: State) -> None:
        self._made = position

    def progress(self) -> tuple[int, int]:
        return self._made, self._options.count

    def readings(self) -> Generator[Reading, None, None]:
        options, start = self._options, parse_time(self._options.start) or 0
        held = self._all() if options.in_memory else None
        while self._made < options.count and not self.stopping:
            places = np.arange(self._made, min(self._made + _BATCH, options.count))
            values = self._drawn(self._made) if held is None else held[self._ranks(places)]
            times = start + np.rint(places * (SECOND / options.rate)).astype(np.int64)
            self._made += len(places)
            yield Reading(Batch({"ts": Column(Kind.TIME, times), "value": values}), self._made)

    def _all(self) -> Array:
        options = self._options
        if options.distribution == "ranks":
            values = np.arange(1, options.count + 1)
            if options.order == "random":
                np.random.default_rng(options.seed).shuffle(values)
            return values
        values = np.empty(options.count, options.columns().kind("value").dtype)
        for start in range(0, options.count, _BATCH):
            values[start : start + _BATCH] = self._drawn(start)
        values.sort()
        return values

    def _ranks(self, places: Array) -> Array:
        last = self._options.count - 1
        if self._options.order == "zigzag":
            return np.where(places % 2, last - places // 2, places // 2)
        return last - places if self._options.order == "descending" else places

    def _drawn(self, start: int) -> Array:
        options = self._options
        # Seeded by position, so that a resumed run makes the same numbers.
        random = np.random.default_rng([options.seed, start])
        count = min(_BATCH, options.count - start)
        match options.distribution:
            case "zipf":
                return random.zipf(1 + options.shape, count)
            case "normal":
                draws = random.standard_normal(count)
            case "lognormal":
                draws = random.lognormal(0, options.shape, count)
            case "exponential":
                draws = random.standard_exponential(count)
            case "pareto":
                draws = 1 + random.pareto(options.shape, count)
            case _:
                draws = random.random(count)
        return options.location + options.scale * draws


numbers = source_function(Numbers)
