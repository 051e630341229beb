"""Live percentiles, top talkers and counts from packet and event streams, with error bounds."""

from streampipe.exports import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(__name__)
__version__ = "0.1.0"
