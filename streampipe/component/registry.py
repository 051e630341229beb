"""Finds a component by its family and the name that YAML gives as `type`."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import TypeVar, dataclass_transform

from streampipe.component.options import Options, option, options
from streampipe.errors import ConfigError, explain, suggest

Spec = TypeVar("Spec", bound=Options)

ENTRY_POINTS = "streampipe.components"
_registered: defaultdict[str, dict[str, type[Options]]] = defaultdict(dict)


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(option,))
def component(name: str) -> Callable[[type[Spec]], type[Spec]]:
    """Make a SourceSpec, OperatorSpec, MetricSpec or SinkSpec class usable as `type: name`."""

    def register(spec: type[Spec]) -> type[Spec]:
        earlier = _registered[spec.family].get(name, spec)
        if earlier.__module__ != spec.__module__:
            raise ConfigError(f'{earlier.__module__} already defines the {spec.family} "{name}"')
        spec.type_name = name
        _registered[spec.family][name] = options(spec)
        return spec

    return register


def find(family: str, name: str) -> type[Options]:
    if name not in _registered[family]:
        _load_built_in(family, name)
    if name not in _registered[family] and name not in (known := every(family)):
        raise ConfigError(f'"{name}" is not a type of {family}. {suggest(name, known)}')
    return _registered[family][name]


def every(family: str) -> dict[str, type[Options]]:
    for module in _built_in_modules(family):
        import_module(f"streampipe.{family}s.{module}")
    _load_plugins()
    return dict(sorted(_registered[family].items()))


def _load_built_in(family: str, name: str) -> None:
    """Its package exports it, or its file bears its name. That spares loading all the others."""
    package = import_module(f"streampipe.{family}s")
    if name in getattr(package, "__all__", ()):
        getattr(package, name)
    elif name in _built_in_modules(family):
        import_module(f"{package.__name__}.{name}")


@cache
def _built_in_modules(family: str) -> list[str]:
    from pkgutil import iter_modules

    found = iter_modules(import_module(f"streampipe.{family}s").__path__)
    return [module.name for module in found if not module.name.startswith("_")]


@cache
def _load_plugins() -> None:
    from importlib.metadata import entry_points

    for entry in entry_points(group=ENTRY_POINTS):
        try:
            entry.load()
        except Exception as error:
            raise ConfigError(f'the plugin "{entry.name}" failed: {explain(error)}') from error
