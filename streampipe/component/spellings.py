"""Option types that accept the several ways in which people write one thing."""

import os
from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypeAlias

from streampipe.component.options import Checked


def as_list(value: Any) -> list[Any]:
    """One value, or several, as a list."""
    return list(value) if isinstance(value, list | tuple) else [value]


def python_object(what: str, fits: Callable[[Any], bool]) -> Checked:
    """Marks an option whose value YAML cannot spell."""

    def check(given: Any) -> Any:
        if not fits(given):
            raise ValueError(f"give {what}. This node can be added only from Python.")
        return given

    return Checked(check, {"not": {}})


def _names(value: Any) -> list[str]:
    names = as_list(value)
    if not all(isinstance(name, str) and name for name in names):
        raise ValueError(f"give a name or a list of names, not {value!r}")
    if len(set(names)) < len(names):
        raise ValueError("a name is given twice")
    return names


def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError(f"give a path, not {value!r}")
    return os.path.expanduser(os.fsdecode(value))


def _paths(value: Any) -> list[str]:
    if not (paths := [_path(path) for path in as_list(value)]):
        raise ValueError("give at least one path")
    return paths


_TEXT = {"type": "string"}
_ONE_OR_MORE = {"anyOf": [_TEXT, {"type": "array", "items": _TEXT}]}
_PathLike: TypeAlias = str | os.PathLike[str]

Names: TypeAlias = Annotated[str | Sequence[str], Checked(_names, _ONE_OR_MORE)]
FilePath: TypeAlias = Annotated[_PathLike, Checked(_path, _TEXT)]
FilePaths: TypeAlias = Annotated[_PathLike | Sequence[_PathLike], Checked(_paths, _ONE_OR_MORE)]
