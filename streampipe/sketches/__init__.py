"""Small, mergeable summaries of large streams. They need neither asyncio nor aiostream."""

from streampipe.exports import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(__name__)
