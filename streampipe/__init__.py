"""Live percentiles, top talkers and counts from packet and event streams, with error bounds."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from streampipe.errors import ConfigError, InputError, NodeError, StreampipeError

if TYPE_CHECKING:
    from streampipe import metrics, operators, sinks, sources
    from streampipe.batch import Batch, Column, Kind, Schema
    from streampipe.pipeline import Pipeline

__all__ = [
    "Batch",
    "Column",
    "ConfigError",
    "InputError",
    "Kind",
    "NodeError",
    "Pipeline",
    "Schema",
    "StreampipeError",
    "metrics",
    "operators",
    "sinks",
    "sources",
]
__version__ = "0.1.0"

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Names load on first use, so that `streampipe.sketches` and `--help` stay light."""
        if name not in __all__:
            raise AttributeError(f"module 'streampipe' has no attribute {name!r}")
        if name.islower():
            return import_module(f"streampipe.{name}")
        return getattr(
            import_module(f"streampipe.{'pipeline' if name == 'Pipeline' else 'batch'}"), name
        )
