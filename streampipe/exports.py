"""Loads a package's public names on first use, so that a run imports only what it needs.

The names are listed once, in the package's `__init__.pyi`, which type checkers read too. A name
must differ from that of every module in its package, because importing a module rebinds its name.
The lazy-loader library does the same, but it cannot export `totals.Count` as `count`.
"""

import ast
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_exports(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """The package's `__getattr__`, `__dir__` and `__all__`."""
    namespace = vars(sys.modules[package])
    places = _places(namespace["__loader__"].get_data(f"{namespace['__file__']}i"))

    def load(name: str) -> Any:
        if name not in places:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module, attribute = places[name]
        if module == package:
            return import_module(f"{package}.{attribute}")
        namespace[name] = getattr(import_module(module), attribute)
        return namespace[name]

    return load, lambda: sorted({*namespace, *places}), sorted(places)


def _places(stub: bytes) -> dict[str, tuple[str, str]]:
    """Each name's module and attribute, from `from M import A as A` or `name = module.A`."""
    modules, places = {}, {}
    for statement in ast.parse(stub).body:
        match statement:
            case ast.ImportFrom(module=str(module), names=names):
                for each in names:
                    modules[each.asname or each.name] = f"{module}.{each.name}"
                    if each.asname == each.name:
                        places[each.name] = module, each.name
            case ast.Assign([ast.Name(name)], ast.Attribute(ast.Name(module), attribute)):
                places[name] = modules[module], attribute
    return places
