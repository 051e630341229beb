from streampipe import metrics as metrics
from streampipe import operators as operators
from streampipe import sinks as sinks
from streampipe import sources as sources
from streampipe.batch import Batch as Batch
from streampipe.batch import Column as Column
from streampipe.batch import Kind as Kind
from streampipe.batch import Schema as Schema
from streampipe.errors import ConfigError as ConfigError
from streampipe.errors import InputError as InputError
from streampipe.errors import NodeError as NodeError
from streampipe.errors import StreampipeError as StreampipeError
from streampipe.pipeline import Pipeline as Pipeline

__version__: str
