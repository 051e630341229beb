"""Weights for the metrics that take them. One bad weight must not stop a live pipeline."""

from streampipe.batch import Batch, Column
from streampipe.component import Context, Groups
from streampipe.sketches.heavy_hitters import bad_weights


def usable_weights(
    batch: Batch, groups: Groups, field: str | None, context: Context
) -> tuple[Batch, Groups, Column | None]:
    """The records whose weight can be used, and those weights. The others are counted."""
    if field is None:
        return batch, groups, None
    if (bad := bad_weights(batch[field].values)) is not None:
        context.tally.note("bad_weight", int(bad.sum()))
        context.warn(f'a negative or infinite "{field}" is no weight, and is skipped', once=True)
        batch, groups = batch.take(~bad), groups.keeping(~bad)
    return batch, groups, batch[field]
