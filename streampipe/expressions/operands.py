"""Values during an evaluation. A constant is a column of one row, which numpy broadcasts."""

from collections.abc import Collection
from ipaddress import IPv4Network, IPv6Network
from typing import Any

import numpy as np

from streampipe.batch import Column, Kind
from streampipe.batch.addresses import parse_addresses
from streampipe.batch.arrays import Array, Mask, either
from streampipe.batch.kinds import NUMBERS
from streampipe.errors import InputError


class Constant(Column):
    """A literal. `spelling` keeps the name of one such as `tcp`, for comparing with text."""

    __slots__ = ("spelling",)

    def __init__(self, value: Any, spelling: str | None = None) -> None:
        if isinstance(value, IPv4Network | IPv6Network):
            raise InputError(f'a network goes after "in", as in: src in {value}')
        column = Column.of([value])
        super().__init__(column.kind, column.values, column.missing)
        self.spelling = spelling


def require(what: str, kinds: Collection[Kind], *operands: Column) -> None:
    for operand in operands:
        if operand.kind not in kinds:
            raise InputError(f'"{what}" does not work on {operand.kind.value}')


def result(kind: Kind, values: Array, *operands: Column, invalid: Mask | None = None) -> Column:
    """A column that is missing wherever an operand is, or where it is `invalid`."""
    for operand in operands:
        invalid = either(invalid, operand.missing)
    if invalid is not None and invalid.shape != values.shape:
        invalid = np.broadcast_to(invalid, values.shape)
    return Column(kind, values, invalid)


def spread(column: Column, rows: int) -> Column:
    """A constant repeated for each row."""
    if len(column) == rows:
        return Column(column.kind, column.values, column.missing)
    return column[np.zeros(rows, np.intp)]


def widened(column: Column) -> Array:
    """Values in a type that arithmetic will not wrap around in, as it would for ports."""
    return (
        column.values if column.kind is Kind.FLOAT else column.values.astype(np.int64, copy=False)
    )


def truth(what: str, column: Column) -> tuple[Mask, Mask]:
    """Where it is true, and where it is false. Where it is missing it is neither."""
    require(what, NUMBERS | {Kind.UNKNOWN}, column)
    values = column.values.astype(np.bool_, copy=False)
    unknown = column.unusable()
    return (values, ~values) if unknown is None else (values & ~unknown, ~values & ~unknown)


def as_addresses(column: Column) -> Column:
    """Addresses as they are, and text parsed: what is no address becomes missing."""
    if column.kind is not Kind.TEXT:
        return column
    addresses, invalid = parse_addresses(column.values.tolist())
    return result(Kind.ADDRESS, addresses, column, invalid=invalid)
