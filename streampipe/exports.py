"""A package's public names, each loaded on first use, so that a run imports only what it needs."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any


def export_lazily(package: str, **elsewhere: str) -> None:
    """Each name in `__all__` is in the module of that name, or `elsewhere`: "module.attribute"."""
    places = {name: f"{name}.{name}" for name in sys.modules[package].__all__} | elsewhere

    class Package(ModuleType):
        def __getattr__(self, name: str) -> Any:
            if name not in places:
                raise AttributeError(f"module {package!r} has no attribute {name!r}")
            module, _, attribute = places[name].rpartition(".")
            return getattr(import_module(f"{package}.{module}"), attribute)

        def __setattr__(self, name: str, value: Any) -> None:
            # Importing sources/pcap.py would bind `sources.pcap` to the module, not the function.
            if not (name in places and isinstance(value, ModuleType)):
                super().__setattr__(name, value)

        def __dir__(self) -> list[str]:
            return sorted({*super().__dir__(), *places})

    sys.modules[package].__class__ = Package
