"""The facts of the Python surface: each public name, its members and their parameters."""

import dataclasses
import enum
import inspect
from importlib import import_module

from streampipe.component.registry import every

PACKAGES = (
    "streampipe",
    "streampipe.batch",
    "streampipe.component",
    "streampipe.expressions",
    "streampipe.metrics",
    "streampipe.operators",
    "streampipe.selection",
    "streampipe.sinks",
    "streampipe.sketches",
    "streampipe.sources",
)
_PROTOCOLS = ("__len__", "__iter__", "__getitem__", "__contains__")
_OPAQUE = object()


def python_facts():
    # Loading every component first shows a name that its own module's import would hide.
    options = {family: every(family) for family in ("source", "operator", "metric", "sink")}
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            if not hasattr(package, name):
                continue
            path, value = ("python", f"{package.__name__}.{name}"), getattr(package, name)
            family = package.__name__.removeprefix("streampipe.").removesuffix("s")
            if spec := options.get(family, {}).get(name):
                yield from _component(path, value, spec, family)
            elif inspect.isclass(value) and value.__module__.startswith("streampipe"):
                yield from _class(path, value)
            elif inspect.isroutine(value):
                yield from _function(path, value)
            elif dataclasses.is_dataclass(value):
                yield path, {"value": _plain(value)}
            else:
                yield path, {}


def _component(path, value, spec, family):
    """A class or a function, as the release likes. Either way, it is called with its options."""
    yield path, {"callable": callable(value)}
    if family == "operator":
        if not (value := getattr(value, "pipe", None)):
            return
        yield (path := (*path, "pipe")), {"callable": True}
    yield from _parameters(path, _signature(value) or _signature(spec))


def _class(path, cls):
    if issubclass(cls, enum.Enum):
        yield path, {}
        yield from (((*path, each.name), {"value": _plain(each.value)}) for each in cls)
        return
    errors = [base.__name__ for base in cls.__mro__[1:] if issubclass(base, Exception)]
    yield path, {"callable": True} | ({"bases": sorted(errors)} if errors else {})
    yield from _parameters(path, _signature(cls))
    own = [base for base in cls.__mro__ if base.__module__.startswith("streampipe")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    for name in sorted(names):
        if name in _PROTOCOLS:
            yield (*path, name), {}
        elif name.startswith("_"):
            continue
        elif inspect.isroutine(member := getattr(cls, name, None)) and callable(member):
            # A subclass that a user has already written cannot have a new abstract method.
            abstract = name in getattr(cls, "__abstractmethods__", ())
            yield from _function((*path, name), member, abstract)
        else:
            yield (*path, name), {}


def _function(path, function, required=False):
    about = {"callable": True, "async": inspect.iscoroutinefunction(function)}
    yield path, about | ({"required": True} if required else {})
    yield from _parameters(path, _signature(function))


def _signature(function):
    """The parameters, or none if they are hidden, as by compiled code or a bare `*args`."""
    try:
        found = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []
    found = [each for each in found if each.name != "self" and not each.name.startswith("_")]
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return [] if all(each.kind in variadic for each in found) else found


def _parameters(path, parameters):
    for position, each in enumerate(parameters):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield (*path, "(*)" if each.kind is each.VAR_POSITIONAL else "(**)"), {}
            continue
        about = {} if each.kind is each.KEYWORD_ONLY else {"position": position}
        if each.kind is not each.POSITIONAL_ONLY:
            about["keyword"] = True
        if each.default is each.empty:
            about["required"] = True
        elif (default := _plain(each.default)) is not _OPAQUE:
            about["default"] = default
        yield (*path, f"({each.name})"), about


def _plain(value):
    """As JSON. The repr of any other object could name a private module."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(_plain, value))
    if dataclasses.is_dataclass(value) and not inspect.isclass(value):
        return {each.name: _plain(getattr(value, each.name)) for each in dataclasses.fields(value)}
    return _OPAQUE
