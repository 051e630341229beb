"""The `jsonl` sink."""

from streampipe.batch import Batch
from streampipe.component import Context, Sink, component
from streampipe.output.json_text import json_text
from streampipe.sinks.files.output_file import OutputFile, OutputFileSpec


@component("jsonl")
class JsonLines(OutputFileSpec):
    """Writes one JSON object a line."""

    def build(self, context: Context) -> Sink:
        return JsonLinesFile(self, context)


class JsonLinesFile(OutputFile):
    starts_with = b"{"

    def encode(self, batch: Batch, origin: str) -> bytes:
        return json_text(batch)
