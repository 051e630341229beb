"""The same million values in four orders: what one pass in a few kilobytes can say of the median.

The last order is Guha and McGregor's Theorem 5, on which no small one-pass method can be exact.
The bounds hold on every row. Only their width depends on the order.
"""

import numpy as np

from streampipe.selection import RandomOrderSelection, exact_quantiles, indexing_stream, reordered

rng = np.random.default_rng(0)
hard = indexing_stream(bits=rng.integers(0, 2, 500_000), index=123_456)
mixed = rng.permutation(hard)
median = exact_quantiles(hard, [0.5]).values[0]

orders = [
    ("random", mixed, 0),
    ("adversary holding 1,000", reordered(mixed, 1000, "nearest", target=median), 1000),
    ("sorted", np.sort(hard), 0),
    ("Theorem 5", hard, 0),
]

print(f"The median of these {len(hard):,} values is {median:,}.\n")
print(f"{'order':24}{'answer':>10}{'ranks off':>11}{'lower':>10}{'upper':>11}  looks random")
for name, values, t in orders:
    selection = RandomOrderSelection(0.5, length=len(values), t=t)
    selection.update(values)
    found = selection.estimate()
    assert found.value is not None  # only an empty stream has no answer
    assert median is not None
    low, high = sorted([found.value, median])
    off = np.count_nonzero((low < values) & (values < high)) + (low != high)
    print(
        f"{name:24}{found.value:>10,}{off:>11,}{found.lower:>10,}{found.upper:>11,}"
        f"  {'yes' if selection.order_looks_random else 'no'}"
    )
