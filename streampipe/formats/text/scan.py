"""What a format makes of its lines, and what is refused in them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from streampipe.batch import Kind
from streampipe.batch.arrays import Array
from streampipe.formats.text._cells import Cells
from streampipe.formats.text.fields import Notation

# The first row may hold units, or have gaps.
_SAMPLED_ROWS = 16


@dataclass
class Scan:
    """A run of lines, cut into cells."""

    lines: Array
    verdicts: Array
    """For each line: 0 for a record, -1 for one to pass over, and else a mistake of the format."""
    cells: dict[str, Cells]
    notation: Notation
    declared: Mapping[str, Kind] = field(default_factory=dict)

    def whole(self, name: str) -> Cells:
        """A field's cell for every line, even if few lines have it."""
        cells = self.cells[name] = self.cells[name].spread(len(self.lines))
        return cells

    def leave_out_if_empty(self, *names: str) -> None:
        """For fields that most logs of a format do not have."""
        for name in self.cells.keys() & names:
            if not any(self.cells[name].counts()):
                del self.cells[name]

    def first_records(self) -> list[dict[str, str]]:
        """The spellings in the first few records, without those of rare fields."""
        rows = (self.verdicts == 0).nonzero()[0][:_SAMPLED_ROWS].tolist()
        common = {name: each for name, each in self.cells.items() if each.places is None}
        return [{name: each.spelling(row) for name, each in common.items()} for row in rows]


class Refused(NamedTuple):
    """Values of one field that are not what the field holds."""

    reason: str
    rows: Array
    problem: Callable[[int], str]
    spoils_line: bool
    """Whether the pipeline names the field. If not, only the value is left out."""
