"""The `jsonl` sink."""

from streampipe.batch import Batch
from streampipe.component import Context, Sink, component, option
from streampipe.output.json_text import json_text
from streampipe.sinks.files.output_file import OutputFile, OutputFileSpec


@component("jsonl")
class JsonLines(OutputFileSpec):
    """Writes one JSON object a line."""

    omit_nulls: bool = option(
        "Leave out the fields that a record has no value for.", default=False, tunable=True
    )

    def build(self, context: Context) -> Sink:
        return JsonLinesFile(self, context)


class JsonLinesFile(OutputFile):
    starts_with = b"{"
    rows_at_once = 4096

    def __init__(self, spec: JsonLines, context: Context) -> None:
        super().__init__(spec, context)
        self._nulls = not spec.omit_nulls

    def encode(self, batch: Batch, origin: str) -> bytes:
        return json_text(batch, self._nulls)
