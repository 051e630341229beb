"""The `file` source."""

import os
from collections.abc import Callable
from dataclasses import replace

from streampipe.batch import Kind, Schema
from streampipe.component import Context, Source, component, option, source_function
from streampipe.component.format import FormatOption
from streampipe.component.parser import Parser
from streampipe.component.spellings import FilePaths, as_list
from streampipe.errors import OptionError
from streampipe.formats.detection import DetectingParser
from streampipe.formats.text.time_field import EARLIEST_LIKELY
from streampipe.sources.decoding import DecodingSpec
from streampipe.sources.files.following import Follower
from streampipe.sources.files.paths import STDIN, is_pipe
from streampipe.sources.files.side_by_side import SideBySide
from streampipe.sources.pacing import PacedSpec

# Lines are longer than packets' headers, and each batch costs every key's sketch a visit.
_BUFFER_BYTES = 8 << 20


@component("file")
class File(DecodingSpec, PacedSpec):
    """Records from logs, tables or captures, plain or compressed. See [files](files.md)."""

    path: FilePaths = option(
        'A path, a glob, a list of them, or "-" for stdin.', kw_only=False, tunable=True
    )
    format: FormatOption | None = option(  # type: ignore[assignment]
        "A format's name, or a mapping with `type` and its options. By default each file's content "
        "and name decide.",
        default=None,
    )
    follow: bool = option(
        "Go on reading as the files grow, are rotated or truncated, and as new ones match.",
        default=False,
    )

    def check(self) -> None:
        super().check()
        if self.follow and self.speed:
            raise OptionError("speed", "a followed file sets its own pace")
        if self.follow and STDIN in as_list(self.path) and len(as_list(self.path)) > 1:
            raise OptionError("path", "stdin and followed files need a source each")
        if self.format and (self.follow or STDIN in as_list(self.path)):
            self.check_carried(in_messages=False)

    def columns(self) -> Schema:
        return super().columns() if self.format else Schema(open=True)

    def build(self, context: Context) -> Source:
        return self.paced(context, self._source)

    def _source(self, context: Context) -> Source:
        paths = as_list(self.path)
        piped = STDIN in paths or any(map(is_pipe, paths))
        if self.follow and not (piped and len(paths) == 1):  # a pipe is read to its end
            return Follower(context, paths, self._parsers(context, following=True))
        return SideBySide(
            context, paths, self._parsers, may_rotate=True, buffer_bytes=_BUFFER_BYTES
        )

    def _parsers(self, context: Context, following: bool = False) -> Callable[[str], Parser]:
        paths = as_list(self.path)
        # A file that is piped in gives the same records as one that is named, unless a window asks.
        live = following or (any(map(is_pipe, paths)) and "ts" in context.wanted.names)
        kinds: dict[str, Kind] = {}

        def new_parser(name: str) -> Parser:
            written = None if following else _last_written(name)
            rules = replace(self.rules(live=live, kinds=kinds), written=written)
            if self.format:
                return self.format_spec.build(context, name, rules)
            if not following and _is_parquet(name):
                return replace(self, format="parquet").new_parser(context, name, live=False)
            return DetectingParser(context, name, rules)

        return new_parser


def _last_written(path: str) -> int | None:
    """None for a pipe, and for the date in 1970 that some tools give every file."""
    written = os.stat(path).st_mtime_ns if os.path.isfile(path) else 0
    return written if written > EARLIEST_LIKELY else None


def _is_parquet(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as opened:
        return opened.read(4) == b"PAR1"


file = source_function(File)
