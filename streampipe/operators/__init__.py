"""Batches in, batches out. Use `stream | operators.NAME.pipe(...)`, with the YAML options."""

from streampipe.exports import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(__name__)
