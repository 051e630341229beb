"""A table of IPv4 and IPv6 networks, in which an address finds its longest match."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from streampipe.batch import Column
from streampipe.batch.addresses import is_ipv4
from streampipe.batch.arrays import Array
from streampipe.expressions.operands import as_addresses
from streampipe.operators.lookups._ranges import Ranges

NO_MATCH = -1


class Networks(NamedTuple):
    """Of one family. An IPv4 address is the top 32 bits of `high`."""

    high: Array
    low: Array
    lengths: Array
    rows: Array

    def ordered(self) -> "Networks":
        """With no host bits, and each before those that lie within it."""
        lengths = self.lengths.astype(np.int64)
        high, low = self.high & _leading(lengths), self.low & _leading(lengths - 64)
        order = np.lexsort([lengths, low, high])
        rows = self.rows[order].astype(np.int32)
        return Networks(high[order], low[order], lengths[order].astype(np.uint8), rows)


class NetworkTable:
    def __init__(self, ordered: Callable[[bool], Networks]) -> None:
        """`ordered(ipv4)` gives a family's networks, when an address of it first comes."""
        self._ranges = cache(lambda ipv4: Ranges(*ordered(ipv4)))

    def match(self, column: Column) -> Array:
        column = as_addresses(column)
        raw = np.ascontiguousarray(column.values).view(np.uint8).reshape(-1, 16)
        ipv4, rows = is_ipv4(column.values), np.full(len(column), NO_MATCH, np.int32)
        for family, chosen in ((True, ipv4), (False, ~ipv4)):
            chosen = chosen if column.missing is None else chosen & ~column.missing
            if chosen.all():
                rows = self._ranges(family).match(raw, family)
            elif chosen.any():
                rows[chosen] = self._ranges(family).match(raw[chosen], family)
        return rows


def _leading(bits: Array) -> Array:
    masks = [2**64 - 2 ** (64 - count) for count in range(65)]
    return np.array(masks, np.uint64).take(bits.clip(0, 64))
