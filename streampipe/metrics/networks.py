"""The `prefixes` metric: hierarchical heavy hitters, from one summary for each prefix length."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from ipaddress import ip_network
from itertools import zip_longest
from typing import Any

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.addresses import ADDRESS, address_words, is_ipv4, prefix_mask
from streampipe.batch.arrays import Array, object_array
from streampipe.batch.kinds import NUMBERS
from streampipe.component import Accumulator, Context, Groups, MetricSpec, State, component, option
from streampipe.errors import OptionError
from streampipe.expressions.operands import as_addresses
from streampipe.metrics.weights import usable_weights
from streampipe.sketches.heavy_hitters._answers import Ranking
from streampipe.sketches.heavy_hitters._counters import Counters
from streampipe.sketches.heavy_hitters._storage import dump, load
from streampipe.sketches.heavy_hitters.sketch import merge_stores, update_runs

# Bounds are then at most a twentieth of `share` apart.
_COUNTERS_A_SHARE = 40


@component("prefixes")
class Prefixes(MetricSpec):
    """The networks that carry at least `share` of the weight, each with certain bounds on it.

    A network is listed if that share remains after the listed networks inside it are taken out.
    So a flood from many addresses shows once, at the most specific length that explains it. Its
    figures are its whole weight. One that the bounds leave in doubt is listed.
    """

    field: str = option("The addresses.", kw_only=False, column={Kind.ADDRESS, Kind.TEXT})
    weight: str | None = option(
        "The column that weighs a record. By default each weighs 1.", default=None, column=NUMBERS
    )
    share: float = option("The least share of the weight.", default=0.05, ge=0.001, le=1)
    lengths: Sequence[int] = option(
        "The prefix lengths for IPv4.", default=(8, 16, 24, 32), min_length=1, max_length=33
    )
    ipv6_lengths: Sequence[int] = option(
        "The prefix lengths for IPv6.", default=(32, 48, 64, 128), min_length=1, max_length=33
    )

    def check(self) -> None:
        for name, most in (("lengths", 32), ("ipv6_lengths", 128)):
            if not all(0 <= length <= most for length in getattr(self, name)):
                raise OptionError(name, f"a prefix length is from 0 to {most}")

    def kind(self, incoming: Schema) -> Kind:
        return Kind.TOP

    def build(self, context: Context) -> Accumulator:
        return HeavyNetworks(self, context)


class HeavyNetworks(Accumulator):
    def __init__(self, options: Prefixes, context: Context) -> None:
        self._options, self._context = options, context
        longest_first = (sorted({*each})[::-1] for each in (options.lengths, options.ipv6_lengths))
        self._levels: list[tuple[int | None, ...]] = list(zip_longest(*longest_first))
        """An IPv4 and an IPv6 length share each summary."""
        self._listed = math.ceil(1.1 / options.share)
        self._capacity = max(1024, math.ceil(_COUNTERS_A_SHARE / options.share))
        self._stores = [Counters(self._capacity, self._listed) for _ in self._levels]
        self._totals: Array = np.zeros(0)

    @property
    def held_groups(self) -> int:
        return len(self._totals)

    def grow(self, groups: int) -> None:
        if groups > len(self._totals):
            self._totals = np.append(self._totals, np.zeros(groups - len(self._totals)))
        for store in self._stores:
            store.grow(groups)

    def update(self, batch: Batch, groups: Groups) -> None:
        addresses = as_addresses(batch[self._options.field])
        batch = batch.with_columns({self._options.field: Column(Kind.ADDRESS, addresses.values)})
        if (invalid := addresses.unusable()) is not None:
            self._context.tally.note("not_an_address", int(invalid.sum()))
            batch, groups = batch.take(~invalid), groups.keeping(~invalid)
        if len(batch):
            self._add(*usable_weights(batch, groups, self._options.weight, self._context))

    def merge(self, other: HeavyNetworks, mapping: Array) -> None:
        for ours, theirs in zip(self._stores, other._stores, strict=True):
            merge_stores(ours, theirs, mapping)
        np.add.at(self._totals, mapping, other._totals)

    def results(self, ids: Array, seconds: float) -> Column:
        return Column(Kind.TOP, object_array(list(map(self._heavy, ids.tolist()))))

    def total(self, group: int) -> float:
        return float(self._totals[group])

    def by_length(self, group: int, most: int) -> Iterator[list[dict[str, Any]]]:
        """The heaviest networks of each length, the longest first. One of no length has no key."""
        for store, lengths in zip(self._stores, self._levels, strict=True):
            entries = Ranking(store, most).entries(group)
            for entry in entries:
                length = lengths[":" in entry["key"]]
                entry["key"] = None if length is None else f"{entry['key']}/{length}"
            yield entries

    def save(self) -> State:
        return {"totals": self._totals, "counters": list(map(dump, self._stores))}

    def restore(self, state: State) -> None:
        self._totals = np.array(state["totals"], np.float64).ravel()
        if len(state["counters"]) != len(self._levels):
            raise ValueError("it has other prefix lengths")
        shape = len(self._totals), self._capacity, self._listed
        self._stores = [load(each, *shape) for each in state["counters"]]

    def _add(self, batch: Batch, groups: Groups, weights: Column | None) -> None:
        if not len(batch):
            return
        addresses = batch[self._options.field].values
        words, ipv4 = address_words(addresses), is_ipv4(addresses)
        for store, (ipv4_bits, ipv6_bits) in zip(self._stores, self._levels, strict=True):
            masks = prefix_mask(96 + (ipv4_bits or 0))
            if not ipv4.all():
                masks = np.where(ipv4[:, None], masks, prefix_mask(ipv6_bits or 0))
            networks = Column(Kind.ADDRESS, (words & masks).view(ADDRESS).ravel())
            update_runs(store, groups.ids, groups.starts, networks, weights)
        each = np.ones(len(batch)) if weights is None else weights.values
        self._totals[groups.ids] += np.add.reduceat(each, groups.starts[:-1], dtype=np.float64)

    def _heavy(self, group: int) -> list[dict[str, Any]]:
        least = self._options.share * self._totals[group] * (1 - 1e-12)
        listed: list[dict[str, Any]] = []
        outermost: dict[Any, float] = {}  # of the listed networks, with their lower bounds
        for entries in self.by_length(group, self._listed):
            for entry in entries:
                if not entry["key"] or entry["upper"] < least or not entry["upper"]:
                    continue
                network = ip_network(entry["key"])
                inside = [each for each in outermost if each.network_address in network]
                if entry["upper"] - sum(outermost[each] for each in inside) >= least:
                    listed.append(entry)
                    outermost = {n: w for n, w in outermost.items() if n not in inside}
                    outermost[network] = entry["lower"]
        return sorted(listed, key=lambda entry: -entry["value"])
