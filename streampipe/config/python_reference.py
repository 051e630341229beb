"""Makes docs/python.md, from signatures and docstrings.

Signatures are read from the source, or from a compiled module's stub. The source keeps the names of
type aliases and the docstrings of attributes, and it reads the same on every version of Python.
"""

import ast
import re
from collections.abc import Iterator
from dataclasses import MISSING, fields, is_dataclass
from enum import Enum
from functools import cache
from importlib import import_module
from inspect import cleandoc, ismodule
from itertools import pairwise
from pathlib import Path
from typing import Any

from streampipe.component import registry

_COMPONENT_PACKAGES = ("sources", "operators", "metrics", "sinks")
_OTHER_PACKAGES = ("batch", "sketches", "selection", "history", "expressions", "component")
PACKAGES = ("streampipe", *(f"streampipe.{name}" for name in _COMPONENT_PACKAGES + _OTHER_PACKAGES))
_WIDTH = 100
_PREFIXES = ("classmethod", "staticmethod", "abstractmethod")
_HIDDEN_METHODS = {
    f"__{name}__"
    for name in ("init", "post_init", "init_subclass", "repr", "str", "hash", "reduce", "del")
}
_INTRODUCTION = """\
# Python reference

<!-- Made from the signatures and docstrings in the source by `make docs`. -->

Every public name. [Embedding](embedding.md) has examples, and the [reference](reference.md)
describes the options of each source, operator, metric and sink. An operator is used as
`stream | operators.NAME.pipe(...)` or as `operators.NAME(stream, ...)`. Like a source, it gives a
[`BatchStream`](#batchstream).
"""

_Function = ast.FunctionDef | ast.AsyncFunctionDef


def python_reference() -> str:
    parts = [_INTRODUCTION + "".join(f"\n- [`{name}`](#{_anchor(name)})" for name in PACKAGES)]
    described: dict[tuple[str, str], str] = {}
    for package in map(import_module, PACKAGES):
        parts += [f"## `{package.__name__}`", cleandoc(package.__doc__ or "")]
        family = package.__name__.removeprefix("streampipe.")
        for name in sorted(package.__all__, key=str.lower):
            value, title = getattr(package, name), f"{family}.{name}"
            if ismodule(value):
                continue
            parts.append(f"### `{title}`")
            if family in _COMPONENT_PACKAGES and name.islower():
                parts += _component(family.removesuffix("s"), name)
                continue
            first = described.setdefault((_definition(package.__name__, name)[0], name), title)
            if first == title:
                parts += _entry(package.__name__, name)
            else:
                parts.append(f"The same as [`{first}`](#{_anchor(first)}).")
    parts += ["## `BatchStream`", *_entry("streampipe.runtime.streams", "BatchStream")]
    page = "\n\n".join(filter(None, parts)) + "\n"
    # tests/test_manual.py runs every block that has no such mark.
    return re.sub(r"^(?=```\w)", "<!-- not run: a reference -->\n", page, flags=re.MULTILINE)


def _component(family: str, name: str) -> Iterator[str]:
    spec = registry.find(family, name)
    called = f"{name}.pipe" if family == "operator" else name
    yield _block(called, _field_parameters(spec), " -> BatchStream" if family == "source" else "")
    summary = cleandoc(spec.__doc__ or "").partition("\n\n")[0]
    yield f"{summary} See [its options](reference.md#{name}-{family})."


def _entry(package: str, name: str) -> Iterator[str]:
    module, node, doc = _definition(package, name)
    value = getattr(import_module(module), name)
    if isinstance(node, _Function):
        yield _block(f"{_keyword(node)}def {name}", _parameters(node), _returns(node))
    elif isinstance(node, ast.ClassDef):
        yield _block(f"class {name}", _constructor(value))
    else:
        yield f"```python\n{ast.unparse(node)}\n```"
    yield doc
    if isinstance(node, ast.ClassDef):
        if issubclass(value, BaseException):
            yield f"A subclass of {' and '.join(f'`{b.__name__}`' for b in value.__bases__)}."
        yield "\n".join(_member_lines(value))


def _member_lines(cls: type) -> Iterator[str]:
    for name, (node, doc) in _members(cls).items():
        if not re.fullmatch(r"[^_].*|__\w+__", name) or name in _HIDDEN_METHODS:
            continue
        if isinstance(node, _Function):
            decorators = [ast.unparse(each) for each in node.decorator_list]
            prefix = "".join(f"{each} " for each in decorators if each in _PREFIXES)
            if any(each.endswith("property") for each in decorators):
                shown = name + _returns(node).replace(" ->", ":", 1)
            else:
                parameters = ", ".join(_parameters(node))
                shown = f"{prefix}{_keyword(node)}{name}({parameters}){_returns(node)}"
        elif name.startswith("_"):
            continue
        else:
            shown = name + _annotation(node)
        yield re.sub(r"\n(?=.)", "\n  ", f"- `{shown}`" + (f"\\\n{doc}" if doc else ""))


def _constructor(cls: type) -> list[str]:
    members = _members(cls)
    if "__init__" in members and isinstance(init := members["__init__"][0], _Function):
        return _parameters(init)
    if is_dataclass(cls):
        return _field_parameters(cls)
    if issubclass(cls, Enum):
        return ["value"]
    return [ast.unparse(members[name][0]) for name in getattr(cls, "_fields", ())]


def _field_parameters(cls: Any) -> list[str]:
    members = _members(cls)
    positional: list[str] = []
    named: list[str] = []
    for each in fields(cls):
        shown = each.name + _annotation(members[each.name][0])
        if each.default is not MISSING:
            shown += f" = {getattr(each.default, '__name__', repr(each.default))}"
        elif each.default_factory is not MISSING:
            shown += " = ..."
        if each.init:
            (named if each.kw_only else positional).append(shown)
    return [*positional, "*", *named] if named else positional


def _parameters(node: _Function) -> list[str]:
    def shown(argument: ast.arg, default: ast.expr | None = None) -> str:
        value = f" = {ast.unparse(default)}" if default else ""
        return argument.arg + _annotation(argument) + value

    args = node.args
    positional = [*args.posonlyargs, *args.args]
    defaults = [None] * (len(positional) - len(args.defaults)) + args.defaults
    parameters = list(map(shown, positional, defaults))
    if args.posonlyargs:
        parameters.insert(len(args.posonlyargs), "/")
    if args.vararg or args.kwonlyargs:
        parameters.append(f"*{shown(args.vararg) if args.vararg else ''}")
    parameters += map(shown, args.kwonlyargs, args.kw_defaults)
    if args.kwarg:
        parameters.append(f"**{shown(args.kwarg)}")
    return [each for each in parameters if each not in ("self", "cls")]


def _annotation(node: ast.AST) -> str:
    annotation = getattr(node, "annotation", None)
    return f": {ast.unparse(annotation)}" if annotation else ""


def _returns(node: _Function) -> str:
    return f" -> {ast.unparse(node.returns)}" if node.returns else ""


def _keyword(node: _Function) -> str:
    return "async " if isinstance(node, ast.AsyncFunctionDef) else ""


def _block(name: str, parameters: list[str], returns: str = "") -> str:
    line = f"{name}({', '.join(parameters)}){returns}"
    if len(line) > _WIDTH:
        line = f"{name}(\n" + "".join(f"    {each},\n" for each in parameters) + f"){returns}"
    return f"```python\n{line}\n```"


def _anchor(title: str) -> str:
    return title.lower().replace(".", "")


def _members(cls: type) -> dict[str, tuple[ast.stmt, str]]:
    """What a class defines or inherits within streampipe. An override inherits its docstring."""
    members: dict[str, tuple[ast.stmt, str]] = {}
    for base in cls.__mro__:
        if not base.__module__.startswith("streampipe."):
            continue
        for name, node, _ in _definitions(_source(base.__module__)):
            if name != base.__name__ or not isinstance(node, ast.ClassDef):
                continue
            for member, statement, doc in _definitions(node.body):
                if not doc and isinstance(statement, _Function) and not member.startswith("_"):
                    # A stub has no docstrings, but the compiled method does.
                    doc = cleandoc(vars(base)[member].__doc__ or "") if member in vars(base) else ""
                nearest, nearest_doc = members.get(member, (statement, ""))
                members[member] = nearest, nearest_doc or doc
    return members


def _definition(module: str, name: str) -> tuple[str, ast.stmt, str]:
    """The module, statement and docstring that define a name, following imports."""
    for defined, node, doc in reversed(list(_definitions(_source(module)))):
        if defined == name:
            return module, node, doc
    for node in _source(module):
        if isinstance(node, ast.ImportFrom) and any(each.name == name for each in node.names):
            return _definition(node.module or "", name)
    raise LookupError(f"{module} neither defines nor imports {name}")


def _definitions(body: list[ast.stmt]) -> Iterator[tuple[str, ast.stmt, str]]:
    for node, following in pairwise([*body, ast.Pass()]):
        match node:
            case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef():
                yield node.name, node, ast.get_docstring(node) or ""
            case ast.Assign(targets=[ast.Name(name)]) | ast.AnnAssign(target=ast.Name(name)):
                match following:
                    case ast.Expr(ast.Constant(str(doc))):
                        yield name, node, cleandoc(doc)
                    case _:
                        yield name, node, ""


@cache
def _source(module: str) -> list[ast.stmt]:
    path = Path(import_module(module).__file__ or "")
    stub = path.with_name(path.name.partition(".")[0] + ".pyi")
    return ast.parse((stub if stub.exists() else path).read_bytes()).body
