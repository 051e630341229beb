"""What is known of a stream's columns before any data is read."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from streampipe.batch.batch import Batch
from streampipe.batch.column import Column
from streampipe.batch.kinds import Kind


@dataclass(frozen=True)
class Schema:
    """Column names and kinds, so that `check` can find a mistake and sinks can prepare."""

    kinds: Mapping[str, Kind] = field(default_factory=dict)
    open: bool = False
    """Whether other columns may appear, as in a log."""
    on_demand: frozenset[str] = frozenset()
    """Columns that are made only for a node that names them, and that sinks do not get."""
    keys: tuple[str, ...] = ()
    """The columns that tell one row of a window from another."""
    quantiles: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    """For a column of quantiles, which ones it has, if that is known."""

    @staticmethod
    def union(schemas: Iterable[Schema]) -> Schema:
        """The columns of all the schemas. One whose kinds disagree is `UNKNOWN`."""
        kinds: dict[str, Kind] = {}
        schemas = list(schemas)
        for schema in schemas:
            for name, kind in schema.kinds.items():
                kinds[name] = kind if kinds.get(name, kind) is kind else Kind.UNKNOWN
        plain = {name for schema in schemas for name in schema.kinds.keys() - schema.on_demand}
        quantiles = {
            name: qs
            for schema in schemas
            for name, qs in schema.quantiles.items()
            if all(each.quantiles.get(name) == qs for each in schemas if name in each.kinds)
        }
        return Schema(
            kinds,
            open=any(schema.open for schema in schemas),
            on_demand=frozenset(kinds.keys() - plain),
            keys=tuple(dict.fromkeys(key for schema in schemas for key in schema.keys)),
            quantiles=quantiles,
        )

    def kind(self, name: str) -> Kind:
        """The kind of a column, or `UNKNOWN` if it is not listed."""
        return self.kinds.get(name, Kind.UNKNOWN)

    def with_columns(self, kinds: Mapping[str, Kind]) -> Schema:
        """A new schema with these columns added, or replacing those of the same name."""
        return replace(
            self,
            kinds={**self.kinds, **kinds},
            on_demand=self.on_demand - set(kinds),
            quantiles={name: qs for name, qs in self.quantiles.items() if name not in kinds},
        )

    def empty_batch(self) -> Batch:
        """A batch with these columns and no rows."""
        return Batch({name: Column.absent(0, kind) for name, kind in self.kinds.items()})
