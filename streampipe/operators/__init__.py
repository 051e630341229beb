"""Batches in, batches out. Use `stream | operators.NAME.pipe(...)`, with the YAML options."""

from streampipe.operators.aggregate import aggregate
from streampipe.operators.derive import derive
from streampipe.operators.filter import filter  # noqa: A004
from streampipe.operators.reorder import reorder

__all__ = ["aggregate", "derive", "filter", "reorder"]
