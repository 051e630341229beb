"""The `tsv` format."""

from streampipe.component import component, option
from streampipe.formats.csv import TableFormat


@component("tsv")
class Tsv(TableFormat):
    """A table with a header, parted by tabs. A quote that does not wrap a field is plain text."""

    delimiter: str | None = option("The character between fields.", default="\t")
