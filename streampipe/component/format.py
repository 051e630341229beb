"""Formats: what the bytes of a source mean. Any byte source takes any format that suits it."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, TypeAlias

from streampipe.batch import Schema
from streampipe.component import registry
from streampipe.component.context import Context
from streampipe.component.options import Checked, Options, options
from streampipe.component.parser import Parser, Rules
from streampipe.component.validation import family_schema, validate_component
from streampipe.errors import OptionError


@options
class FormatSpec(Options):
    """A format's own options. The docstring and the options' descriptions are its reference."""

    family: ClassVar[str] = "format"
    in_streams: ClassVar[bool] = True
    """Whether its parser reads a stream of bytes, as from a pipe or a TCP connection."""
    in_messages: ClassVar[bool] = True
    """Whether its parser reads whole messages, as from UDP or Kafka."""

    def columns(self) -> Schema:
        return Schema(open=True)

    def build(self, context: Context, origin: str, rules: Rules) -> Parser:
        """Make a parser for one file, connection or socket, which `origin` names."""
        raise NotImplementedError(f"{type(self).__name__} must define build()")


def as_format(given: Any) -> FormatSpec:
    """Checked options, from a name or from a mapping with `type` and that format's options."""
    try:
        spec: FormatSpec = validate_component(
            "format", {"type": given} if isinstance(given, str) else given
        )
    except OptionError as error:
        raise OptionError(() if isinstance(given, str) else error.path, error.problem) from None
    return spec


def _schema(_: Any) -> dict[str, Any]:
    return {"anyOf": [{"enum": list(registry.every("format"))}, family_schema("format")]}


FormatOption: TypeAlias = Annotated[
    str | FormatSpec | Mapping[str, Any], Checked(as_format, _schema)
]
