"""Finds a component by its family and the name that YAML gives as `type`."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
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
    if name not in _registered[family] and name in _built_in(family):
        _built_in(family)[name]()
    if name not in _registered[family] and name not in (known := every(family)):
        raise ConfigError(f'"{name}" is not a type of {family}. {suggest(name, known)}')
    return _registered[family][name]


def every(family: str) -> dict[str, type[Options]]:
    for load in _built_in(family).values():
        load()
    _load_plugins()
    return dict(sorted(_registered[family].items()))


@cache
def _built_in(family: str) -> dict[str, Callable[[], object]]:
    """How to load each built-in component, without loading the others."""
    package = import_module(f"streampipe.{family}s")
    if family != "format":
        return {name: partial(getattr, package, name) for name in package.__all__}
    from pkgutil import iter_modules

    # A format has no Python name to export, so its file bears its name.
    names = [module.name for module in iter_modules(package.__path__) if not module.ispkg]
    return {name: partial(import_module, f"{package.__name__}.{name}") for name in names}


@cache
def _load_plugins() -> None:
    from importlib.metadata import entry_points

    for entry in entry_points(group=ENTRY_POINTS):
        try:
            entry.load()
        except Exception as error:
            raise ConfigError(f'the plugin "{entry.name}" failed: {explain(error)}') from error
