"""The `table` sink."""

from streampipe.batch import Batch, Schema
from streampipe.component import Context, Sink, component
from streampipe.output.table_text import TableText
from streampipe.sinks.files.output_file import OutputFile, OutputFileSpec


@component("table")
class Table(OutputFileSpec):
    """Prints rows for a person to read. An answer that is not exact shows `[lower..upper]`."""

    def build(self, context: Context) -> Sink:
        return TableFile(self, context)


class TableFile(OutputFile):
    def __init__(self, options: Table, context: Context) -> None:
        super().__init__(options, context)
        self._table: TableText | None = None

    def encode(self, batch: Batch, origin: str) -> bytes:
        if not self._table or self.size() == 0:  # a rotated file needs its header again
            self._table = TableText(bold=self.is_terminal())
        inputs = self._context.inputs
        keys, title = inputs.get(origin, Schema()).keys, origin if len(inputs) > 1 else ""
        return self._table.lines(batch, keys, title).encode()
