"""Named columns with missing values: the one thing that flows through a pipeline."""

from streampipe.batch.batch import Batch
from streampipe.batch.column import Column
from streampipe.batch.kinds import Kind
from streampipe.batch.schema import Schema

__all__ = ["Batch", "Column", "Kind", "Schema"]
