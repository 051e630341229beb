"""Weights for the metrics that take them. One bad weight must not stop a live pipeline."""

from threading import Lock

import numpy as np

from streampipe.batch import Batch, Column
from streampipe.batch.arrays import Array
from streampipe.component import Context, Groups
from streampipe.sketches.heavy_hitters.sketch import bad_weights

# Far above any sampling rate or byte count, and well below a sketch's total weight limit, 2^62.
MAX_WHOLE_WEIGHT = 1 << 48
_NOTING = Lock()  # metrics may work in several threads


def usable_weights(
    batch: Batch, groups: Groups, field: str | None, context: Context
) -> tuple[Batch, Groups, Column | None]:
    """The records whose weight can be used, and those weights. The others are counted."""
    if field is None:
        return batch, groups, None
    if (bad := bad_weights(batch[field].values)) is not None:
        _note(context, bad, f'a negative or infinite "{field}" is no weight, and is skipped')
        batch, groups = batch.take(~bad), groups.keeping(~bad)
    return batch, groups, batch[field]


def whole_weights(
    batch: Batch, groups: Groups, field: str | None, context: Context
) -> tuple[Batch, Groups, Array | None]:
    """The records whose weight is a whole number, and those weights. The others are counted."""
    batch, groups, column = usable_weights(batch, groups, field, context)
    if column is None:
        return batch, groups, None
    weights = column.values
    good = (weights == np.floor(weights)) & (weights <= np.int64(MAX_WHOLE_WEIGHT))
    if good.all():
        return batch, groups, weights
    _note(
        context,
        ~good,
        f'a record is skipped when its "{field}" is not a whole number up to 2^48. '
        "Use derive to scale and round it.",
    )
    return batch.take(good), groups.keeping(good), weights[good]


def _note(context: Context, bad: Array, warning: str) -> None:
    with _NOTING:
        context.tally.note("bad_weight", int(bad.sum()))
        context.warn(warning, once=True)
