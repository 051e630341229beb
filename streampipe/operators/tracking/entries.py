"""A table's entries as numpy sees them, and the columns that are made from their fields."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streampipe.batch import Column, Kind
from streampipe.batch.addresses import ADDRESS
from streampipe.batch.arrays import Array, Mask
from streampipe.batch.column import TextColumn
from streampipe.batch.dictionary import Dictionary
from streampipe.batch.times import SECOND
from streampipe.operators.tracking._label import spell_labels
from streampipe.packets.frames import NO_TIME

# `Entry` in _table.pxd.
_HEAD = [
    ("addresses", ADDRESS, 2),
    ("ports", np.uint16, 2),
    ("tag", np.uint32),
    ("tenant", np.uint64),
    ("ts", np.int64),
    ("seen", np.int64),
    ("links", np.uint32, 3),
    ("queue", np.uint8),
    ("ending", np.uint8),
    ("flipped", np.bool_),
    ("any_tenant", np.bool_),
]
_TENANT = 40  # its offset
# `Label` in _label.pxd.
LABEL = np.dtype([("size", np.uint8), ("text", np.uint8, 255)])


def layout(**fields: Any) -> np.dtype[Any]:
    """The type of a C struct that has these fields after its `Entry`."""
    return np.dtype([*_HEAD, *fields.items()], align=True)


def with_label(entry: np.dtype[Any]) -> np.dtype[Any]:
    """The type of a C struct that has a `Label`, as `name`, after such an entry."""
    fields: Any = dict(entry.fields or {})
    labelled: np.dtype[Any] = np.dtype(fields | {"name": (LABEL, entry.itemsize)})
    return labelled


def from_first_layout(stored: bytes, width: int, present: np.dtype[Any]) -> bytes:
    """Entries of `width` bytes that had no tenant, nor the fields that now follow their last."""
    old = np.frombuffer(stored, np.uint8).reshape(-1, width)
    new = np.zeros((len(old), present.itemsize), np.uint8)
    new[:, :_TENANT], new[:, _TENANT + 8 : width + 8] = old[:, :_TENANT], old[:, _TENANT:]
    new.view(present)["any_tenant"] = True
    return new.tobytes()


class Ends(NamedTuple):
    """Who opened each conversation, and with whom."""

    client: Column
    server: Column
    client_port: Column
    server_port: Column

    @staticmethod
    def of(entries: Array, portless: Mask | None = None) -> "Ends":
        addresses, ports = entries["addresses"], entries["ports"]
        return Ends(
            Column(Kind.ADDRESS, addresses[:, 0].copy()),
            Column(Kind.ADDRESS, addresses[:, 1].copy()),
            integer_column(ports[:, 0], portless),
            integer_column(ports[:, 1], portless),
        )


def time_column(times: Array) -> Column:
    times = times.copy()
    untimed = times == NO_TIME
    times[untimed] = 0
    return Column(Kind.TIME, times, untimed if untimed.any() else None)


def seconds_column(start: Array, end: Array, known: Mask) -> Column:
    """Missing where it is not `known`, or where packets out of order would make it negative."""
    start, end = np.ascontiguousarray(start), np.ascontiguousarray(end)
    known = known & (end >= start)
    return Column(Kind.FLOAT, (end - start) * known / SECOND, ~known)


def integer_column(values: Array, missing: Mask | None = None) -> Column:
    return Column(Kind.INTEGER, values.copy(), missing)


def text_column(labels: Array) -> TextColumn:
    codes = np.empty(len(labels), np.int32)
    texts = Dictionary.built(spell_labels(labels["text"], labels["size"], codes))
    return TextColumn(codes, texts, labels["size"] == 0)


def check_labels(stored: Array) -> None:
    """Raises ValueError unless each is whole text."""
    texts = text_column(stored).dictionary
    Dictionary.checked(texts.data, texts.offsets)


def label_column(cases: Sequence[tuple[str, Mask]], otherwise: str) -> Column:
    """For each row, the first label whose mask is true."""
    labels, masks = zip(*cases, strict=True)
    chosen = np.select(masks, list(range(len(masks))), len(masks))
    return TextColumn(chosen, Dictionary.of([*labels, otherwise]))
