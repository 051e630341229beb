"""Typed options. One class gives a component's YAML keys, JSON Schema, reference and arguments.

The classes are plain dataclasses. pydantic checks them, but loads only when there is a user's
input to check: see core_schemas.py.
"""

import os
from collections.abc import Callable, Collection, Iterator
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform

from streampipe.batch import Kind

T = TypeVar("T")


def option(
    description: str,
    *,
    default: Any = MISSING,
    default_factory: Any = MISSING,
    kw_only: bool = True,
    column: Collection[Kind] | None = None,
    secret: bool = False,
    tunable: bool = False,
    **limits: float,
) -> Any:
    """Declare an option.

    `column` says that it names columns of these kinds, which `check` then looks for. A `secret` is
    never printed. A node keeps its state when a `tunable` option or a secret is edited. `limits`
    are pydantic's: ge, gt, le, lt, min_length and max_length.
    """
    if column is not None and not (
        isinstance(column, Collection) and all(isinstance(kind, Kind) for kind in column)
    ):
        raise TypeError(f"option(column=...) takes kinds, as in {{Kind.INTEGER}}, not {column!r}")
    return field(
        default=default,
        default_factory=default_factory,
        kw_only=kw_only,
        repr=not secret,
        metadata={"description": description, "column": column, "tunable": tunable, **limits},
    )


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(option,))
def options(cls: type[T]) -> type[T]:
    """Make a class of options that is no component itself: a base, or a nested group."""
    return dataclass(frozen=True, kw_only=True, eq=False)(cls)


class Use(NamedTuple):
    """A column that an option names. `path` leads to the option."""

    path: tuple[str | int, ...]
    column: str
    kinds: Collection[Kind] | None = None
    required: bool = True
    hint: str = ""
    """What to say if there is no such column, in place of a guess at its spelling."""
    probe: Callable[[Kind], bool] | None = None
    """Tries a kind, where finding `kinds` in advance would be costly."""

    def accepts(self, kind: Kind) -> bool:
        """Whether the node can work with a column of this kind."""
        return self.probe(kind) if self.probe else self.kinds is None or kind in self.kinds


@options
class Options:
    """The base of every class of options."""

    __pydantic_config__: ClassVar[Any] = {"extra": "forbid"}

    family: ClassVar[str] = ""
    type_name: ClassVar[str] = ""

    def check(self) -> None:
        """Raise `OptionError` for a mistake that the options' types and limits cannot express."""

    def uses(self) -> Iterator[Use]:
        """The incoming columns that these options name."""
        for declared in fields(self):
            kinds, value = declared.metadata.get("column"), getattr(self, declared.name)
            if kinds and isinstance(value, str):
                yield Use((declared.name,), value, kinds)
            elif kinds and value:
                yield from (Use((declared.name, i), name, kinds) for i, name in enumerate(value))

    def files_read(self) -> list[str]:
        """Paths or globs that no sink may write. By default, a source's or an operator's `path`.

        An operator that has any is built again at each reload, so that it reads them again.
        """
        return [] if self.family == "sink" else self._paths()

    def files_written(self) -> list[str]:
        """Paths that no other node may use. By default, a sink's `path`."""
        return self._paths() if self.family == "sink" else []

    def _paths(self) -> list[str]:
        given = getattr(self, "path", None)
        paths = given if isinstance(given, list | tuple) else [given]
        return [os.fspath(path) for path in paths if isinstance(path, str | os.PathLike)]


class Checked:
    """Marks a type, in `Annotated`, as checked by `convert` and described by `json_schema`.

    `convert` raises ValueError for a bad value. It replaces pydantic's own checks, whose messages
    for a union list every branch. `json_schema` may be a function that takes pydantic's handler.
    """

    def __init__(self, convert: Callable[[Any], Any], json_schema: Any) -> None:
        self.convert = convert
        self._json_schema = json_schema

    def __repr__(self) -> str:
        return f"Checked({getattr(self.convert, '__name__', '...')})"

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        from pydantic_core import core_schema

        return core_schema.no_info_plain_validator_function(self.convert)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> Any:
        described = self._json_schema
        return described(handler) if callable(described) else dict(described)
