"""Packet columns from any source, in the exact types that the compiled tables read."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.addresses import ADDRESS, address_words
from streampipe.batch.arrays import Array, Mask
from streampipe.batch.kinds import TIMES
from streampipe.component import Tally
from streampipe.component.options import Use
from streampipe.expressions.operands import as_addresses
from streampipe.packets.frames import NO_TIME

_ADDRESSES = frozenset({Kind.ADDRESS, Kind.TEXT})
_INTEGERS = frozenset({Kind.INTEGER})
_HAS_TENANT = np.uint64(1 << 63)


def packet_uses(*integers: str, optional: tuple[str, ...] = ()) -> Iterator[Use]:
    """The columns that tell conversations apart, and some more that hold integers."""
    yield Use(("input",), "ts", TIMES)
    yield from (Use(("input",), name, _ADDRESSES) for name in ("src", "dst"))
    for name in ("proto", "src_port", "dst_port", *integers, *optional):
        yield Use(("input",), name, _INTEGERS, required=name not in optional)


class Field(NamedTuple):
    """A contiguous array, and the rows in which it means something."""

    values: Array
    present: Mask

    def or_zero(self) -> Array:
        return self.values if self.present.all() else self.values * self.present


def times(batch: Batch, name: str = "ts") -> Field:
    column = batch.get(name, TIMES).as_times()
    present = ~column.is_missing()
    values = column.values if column.missing is None else np.where(present, column.values, NO_TIME)
    return Field(np.ascontiguousarray(values, np.int64), present)


def addresses(batch: Batch, name: str) -> Field:
    column = batch.get(name, _ADDRESSES)
    if column.kind is Kind.UNKNOWN:
        return Field(address_words(np.zeros(len(batch), ADDRESS)), ~column.is_missing())
    column = as_addresses(column)
    return Field(address_words(column.values), ~column.is_missing())


def integers(batch: Batch, name: str, dtype: Any, tally: Tally) -> Field:
    """A value that does not fit the header's field is counted, and taken to be missing."""
    column = batch.get(name, _INTEGERS)
    values, present = column.values, ~column.is_missing()
    if not np.can_cast(values.dtype, dtype):
        fits = (values >= 0) & (values <= np.iinfo(dtype).max)
        tally.note("out_of_range", int(np.count_nonzero(present & ~fits)))
        present &= fits
    return Field(np.ascontiguousarray(values, dtype), present)


def sequence_numbers(batch: Batch, tally: Tally) -> tuple[Array, Array, Array]:
    """`tcp_seq`, `tcp_ack`, and a byte for each row that says whether it has them."""
    seq, ack = (integers(batch, name, np.uint32, tally) for name in ("tcp_seq", "tcp_ack"))
    return seq.or_zero(), ack.values, (seq.present & ack.present).view(np.uint8)


def tenant_column(keys: Array) -> Column:
    return Column(Kind.INTEGER, (keys ^ _HAS_TENANT).view(np.int64), keys == 0)


class Packets:
    """The time, the protocol and the two ends of each packet in a batch."""

    def __init__(self, batch: Batch, tally: Tally, tenant: str | None = None) -> None:
        self.ts = times(batch)
        self.src, self.dst = addresses(batch, "src"), addresses(batch, "dst")
        self.proto = integers(batch, "proto", np.uint8, tally)
        self.src_port = integers(batch, "src_port", np.uint16, tally)
        self.dst_port = integers(batch, "dst_port", np.uint16, tally)
        self.addressed: Mask = self.src.present & self.dst.present
        self.ported: Mask = self.src_port.present & self.dst_port.present
        self.tenant: Array | None = None
        if tenant is not None and tenant in batch:
            numbers = integers(batch, tenant, np.int64, tally)
            self.tenant = (numbers.values.view(np.uint64) ^ _HAS_TENANT) * numbers.present

    def of_protocol(self, number: int) -> Mask:
        """The packets of this protocol whose ends are known."""
        chosen: Mask = self.proto.values == number
        return chosen & self.proto.present & self.addressed & self.ported

    def for_table(self, chosen: Array, tag: Array) -> tuple[Any, ...]:
        """The arguments of `Table.load`. Conversations between the same ends differ by `tag`."""
        ends = self.src.values, self.dst.values, self.src_port.or_zero(), self.dst_port.or_zero()
        return self.ts.values, chosen.view(np.uint8), *ends, tag, self.tenant
