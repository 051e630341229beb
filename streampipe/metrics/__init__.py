"""What `aggregate` can compute. Each takes its YAML options: `metrics.sum("length")`."""

from streampipe.exports import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(__name__)
