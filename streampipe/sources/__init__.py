"""Where records come from. Each function takes its YAML options and returns a stream of batches."""

from streampipe.exports import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(__name__)
