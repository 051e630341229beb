"""Where results go. Each takes its YAML options: `sinks.jsonl("out.jsonl")`."""

from streampipe.exports import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(__name__)
