"""Exact quantiles of more values than memory holds, from a source that can be read again."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streampipe.errors import ConfigError, InputError
from streampipe.selection.narrowing import (
    ByGreenwaldKhanna,
    ByRandomOrder,
    BySampling,
    Reader,
    Search,
)
from streampipe.sketches.number_sketch import Numbers, as_numbers
from streampipe.sketches.ranks._rank_loops import between
from streampipe.sketches.ranks.convention import as_decimal, rank_of

Method = BySampling | ByGreenwaldKhanna | ByRandomOrder

_STEP = 2**16  # a longer array is read in pieces, which keeps the temporaries small and in cache


@dataclass(frozen=True, slots=True)
class ExactQuantiles:
    """`values` has one answer for each q, which is None if there was nothing to select from.

    `comparisons` counts those between a value and the two ends of a likely interval.
    """

    values: list[float | None]
    passes: int
    count: int
    skipped: int
    comparisons: int


class ExactSelection:
    """Several quantiles at once, in shared passes, for a caller that does its own reading.

    >>> selection = ExactSelection([0.5, 0.99])
    >>> while selection.result is None:
    ...     for start in range(0, 1000, 100):
    ...         selection.update(range(start, start + 100))
    ...     selection.end_pass()
    >>> selection.result.values
    [499, 989]
    """

    def __init__(self, quantiles: Iterable[float], method: Method | None = None) -> None:
        self.quantiles = [float(as_decimal(q)) for q in quantiles]
        self.passes = 0
        self.result: ExactQuantiles | None = None
        self._method: Any = method or BySampling()
        self._opening = self._method.opening(self.quantiles)
        self._searches: dict[int, Search] = {}  # by rank
        self._running: list[tuple[Search, Iterator[Reader], Reader]] = []
        self._type = np.dtype(np.int64)
        self._first_pass = self._this_pass = _Fingerprint()

    def update(self, values: ArrayLike) -> None:
        """Take the next values of this pass."""
        numbers, missing = as_numbers(values)
        self._this_pass.skipped += missing
        for start in range(0, len(numbers), _STEP):
            self._take(numbers[start : start + _STEP])

    def end_pass(self) -> None:
        """Say that the source has ended. Read it again while `result` is None."""
        if self.result:
            raise ConfigError("the selection has finished: its answers are in `result`")
        first, this = self._first_pass, self._this_pass
        if (first.count, first.checksum) != (this.count, this.checksum):
            raise InputError(
                f"the input changed between passes: pass 1 read {first.count:,} values and pass "
                f"{self.passes + 1} read {this.count:,}{' others' * (first.count == this.count)}. "
                "An exact answer needs the same values each time: work on a copy."
            )
        plans = [each[:2] for each in self._running] if self.passes else self._plan(first.count)
        self.passes += 1
        self._this_pass = _Fingerprint()
        self._running = [
            (search, plan, reader)
            for search, plan in plans
            if (reader := next(plan, None)) is not None
        ]
        if not self._running:
            values = [
                self._searches[rank_of(q, first.count)].value if first.count else None
                for q in self.quantiles
            ]
            comparisons = sum(search.comparisons for search in self._searches.values())
            self.result = ExactQuantiles(
                values, self.passes, first.count, first.skipped, comparisons
            )

    def _take(self, values: Numbers) -> None:
        self._this_pass.add(values)
        self._type = np.result_type(self._type, values.dtype)
        values = values.astype(self._type, copy=False)
        for opening in {each for each in self._opening if each is not None}:
            opening.update(values)
        for search, _, reader in self._running:
            whole = search.low is None and search.high is None
            inside = values if whole else between(values, search.low, search.high, len(values))[0]
            reader.update(inside)

    def _plan(self, count: int) -> list[tuple[Search, Iterator[Reader]]]:
        pairs = zip(self.quantiles, self._opening, strict=True)
        readers = {rank_of(q, count): reader for q, reader in pairs if count}
        self._opening = []
        self._searches = {rank: Search(rank, count) for rank in readers}
        return [
            (search, self._method.close_in(search, readers[rank], len(readers)))
            for rank, search in self._searches.items()
        ]


@dataclass
class _Fingerprint:
    """An order-independent checksum, to detect that the input changed between passes."""

    count: int = 0
    skipped: int = 0
    checksum: int = 0

    def add(self, values: Numbers) -> None:
        bits = values.astype(np.float64, copy=False).view(np.uint64)
        self.count += len(values)
        # Round numbers differ only in their top bits, where a plain sum would let changes cancel.
        mixed = bits ^ (bits >> np.uint64(37))
        self.checksum = (self.checksum + int(np.dot(mixed, mixed))) % 2**64


def exact_quantiles(
    source: Callable[[], Iterable[ArrayLike]] | ArrayLike,
    quantiles: Iterable[float],
    method: Method | None = None,
) -> ExactQuantiles:
    """Exact quantiles of an array (such as a memory map), or of the batches that `source()` yields.

    `source` is called once for each pass, and must give the same values each time.

    >>> exact_quantiles(lambda: ([3, 1], [2, 5, 4]), [0.5]).values
    [3]
    """
    if isinstance(source, Iterator):
        raise ConfigError(
            "an iterator cannot be replayed, and exact selection takes several passes. "
            "Give a function that returns a new one each time."
        )
    selection = ExactSelection(quantiles, method)
    while selection.result is None:
        for batch in source() if callable(source) else _pieces(np.asanyarray(source)):
            selection.update(batch)
        selection.end_pass()
    return selection.result


def _pieces(array: Numbers) -> Iterator[Numbers]:
    flat = array.reshape(-1)
    return (flat[start : start + _STEP] for start in range(0, len(flat), _STEP))
