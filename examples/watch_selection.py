"""Watch Figure 1 close in on the 90th percentile, saving and resuming it after every batch."""

import numpy as np

from streampipe.selection import RandomOrderSelection

latencies = np.random.default_rng(0).lognormal(3, 1, 5_000_000)
selection = RandomOrderSelection(0.9, length=len(latencies))

shown = None
for batch in np.split(latencies, 250):
    now = selection.progress
    if (now.phase, now.stage) != shown:
        shown = now.phase, now.stage
        low, high = (f"{end:.4f}" if end is not None else "open" for end in (now.low, now.high))
        print(
            f"after {selection.count:>10,}  phase {now.phase} {now.stage:9}"
            f"bracket ({low}, {high})  gap {now.gap:,.0f}"
        )
    selection.update(batch)
    selection = RandomOrderSelection.from_bytes(selection.to_bytes())

found = selection.estimate()
print(f"\np90 = {found.value:.4f}, certainly from {found.lower:.4f} to {found.upper:.4f}")
print(f"numpy: {np.quantile(latencies, 0.9, method='inverted_cdf'):.4f}")
print(f"state: {len(selection.to_bytes()):,} bytes")
