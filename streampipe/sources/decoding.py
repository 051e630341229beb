"""The options that every source of bytes shares: its format, its times and its bad lines."""

import codecs
from collections.abc import Mapping
from typing import Literal

from streampipe.batch import Kind, Schema
from streampipe.component import Context, SourceSpec, option
from streampipe.component.format import FormatOption, FormatSpec, as_format
from streampipe.component.options import options
from streampipe.component.parser import BAD, BAD_COLUMNS, Parser, Rules
from streampipe.errors import OptionError
from streampipe.formats.text.reading_options import FieldType, check_time_options


@options
class DecodingSpec(SourceSpec):
    """A base for a source that hands its bytes to a parser. An own `check` must call this one."""

    format: FormatOption = option(
        "A format's name, or a mapping with `type` and its options.", default="jsonl"
    )
    time: str | None = option(
        "The field to read as the event time, into `ts`. By default one with a usual name, such "
        "as ts, time or timestamp. A live record with no time gets the time at which it arrived.",
        default=None,
        tunable=True,
    )
    time_format: str | None = option(
        'How times are written, in the codes of strptime, as in "%d/%m/%Y %H:%M:%S".',
        default=None,
        tunable=True,
    )
    time_unit: Literal["s", "ms", "us", "ns"] | None = option(
        "The unit of an epoch time. By default its size decides.", default=None, tunable=True
    )
    time_zone: str | None = option(
        "The zone of times that name none, such as Europe/Berlin. By default UTC.",
        default=None,
        tunable=True,
    )
    types: Mapping[str, FieldType] = option(
        "From a field's name to what it holds. By default its first values decide.",
        default_factory=dict,
        tunable=True,
    )
    on_error: Literal["skip", "fail"] = option(
        "Whether a bad line is counted and skipped, or stops the run. Skipped lines are the side "
        "output `bad`.",
        default="skip",
        tunable=True,
    )
    encoding: str | None = option(
        "The text's encoding, such as cp1252. By default UTF-8, or UTF-16 if the bytes show it.",
        default=None,
    )
    max_line: int = option(
        "The most bytes in a line. A longer one is a bad line.",
        default=1 << 20,
        ge=16,
        le=1 << 26,
        tunable=True,
    )

    @property
    def format_spec(self) -> FormatSpec:
        return self.format if isinstance(self.format, FormatSpec) else as_format(self.format)

    def check(self) -> None:
        if self.encoding:
            try:
                "\n".encode(codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                problem = f'"{self.encoding}" is not an encoding. Give one such as cp1252.'
                raise OptionError("encoding", problem) from None
        check_time_options(self.time_format, self.time_zone)
        if self.time_format and self.time_unit:
            raise OptionError("time_unit", "is for epoch numbers, so it cannot go with time_format")

    def check_carried(self, *, in_messages: bool) -> None:
        """Raise `OptionError` unless the format can come in messages, or else in a stream."""
        spec = self.format_spec
        if not (spec.in_messages if in_messages else spec.in_streams):
            carrier = "separate messages" if in_messages else "a stream of bytes"
            raise OptionError("format", f"{spec.type_name} cannot be read from {carrier}")

    def columns(self) -> Schema:
        return self.format_spec.columns()

    def sides(self) -> dict[str, Schema]:
        return {BAD: BAD_COLUMNS}

    def new_parser(
        self,
        context: Context,
        origin: str,
        *,
        live: bool = True,
        kinds: dict[str, Kind] | None = None,
    ) -> Parser:
        """A parser for one file, connection or socket, which `origin` names.

        A source with several parsers gives them all one `kinds`, empty at first, so that a field
        cannot hold numbers from one connection and text from another.
        """
        return self.format_spec.build(context, origin, self.rules(live=live, kinds=kinds))

    def rules(self, *, live: bool, kinds: dict[str, Kind] | None = None) -> Rules:
        return Rules(
            time=self.time,
            time_format=self.time_format,
            time_unit=self.time_unit,
            time_zone=self.time_zone,
            types=self.types,
            fail=self.on_error == "fail",
            encoding=self.encoding,
            max_line=self.max_line,
            live=live,
            kinds={} if kinds is None else kinds,
        )
