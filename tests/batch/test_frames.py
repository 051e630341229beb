from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from enum import Enum
from typing import NamedTuple
from uuid import UUID

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from streampipe import Batch, Column, InputError, Kind
from streampipe.batch.records import as_batch

IDS = [2**60 + 1, None, 2**60 + 2]
TEXTS = ["a", None, "é"]
KEY = UUID(int=7)
NOON = datetime(2026, 1, 5, 12, tzinfo=UTC)
SERIES = {
    "pandas Int64": (pd.Series(IDS, dtype="Int64"), IDS),
    "pandas Arrow": (pd.Series(IDS, dtype="int64[pyarrow]"), IDS),
    "pandas object": (pd.Series(IDS, dtype=object), IDS),
    "pandas boolean": (pd.Series([True, None], dtype="boolean"), [True, None]),
    "pandas text": (pd.Series(TEXTS), TEXTS),
    "pandas text with NaN": (pd.Series(["a", np.nan, "é"], dtype=object), TEXTS),
    "pandas category": (pd.Series(TEXTS, dtype="category"), TEXTS),
    "pandas times": (pd.Series([NOON, None]), ["2026-01-05T12:00:00Z", None]),
    "pandas durations": (pd.Series([timedelta(milliseconds=250), None]), [0.25, None]),
    "pandas UUIDs": (pd.Series([KEY, None]), [str(KEY), None]),
    "polars integers": (pl.Series(IDS), IDS),
    "polars Int128": (pl.Series(IDS, dtype=pl.Int128), IDS),
    "polars text": (pl.Series(TEXTS), TEXTS),
    "polars Categorical": (pl.Series(TEXTS, dtype=pl.Categorical), TEXTS),
    "polars Enum": (pl.Series(TEXTS, dtype=pl.Enum(["é", "a"])), TEXTS),
    "polars objects": (pl.Series([KEY, None], dtype=pl.Object), [str(KEY), None]),
    "polars dates": (pl.Series([date(2026, 1, 5), None]), ["2026-01-05T00:00:00Z", None]),
    "Arrow integers": (pa.array([0, *IDS]).slice(1), IDS),
    "Arrow chunks": (pa.chunked_array([IDS[:1], IDS[1:]]), IDS),
    "Arrow dictionary": (pa.array(TEXTS).dictionary_encode(), TEXTS),
    "Arrow UUIDs": (pa.array([KEY.bytes, None], pa.uuid()), [str(KEY), None]),
}


def frame_of(series):
    makers = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "pyarrow": pa.table}
    return makers[type(series).__module__.partition(".")[0]]({"x": series})


@pytest.mark.parametrize("name", SERIES)
def test_a_series_gives_its_values_alone_and_in_a_frame(name):
    series, expected = SERIES[name]
    assert Column.of(series).to_list() == expected
    assert Column.of(frame_of(series)).to_list() == expected
    assert as_batch(frame_of(series))["x"].to_list() == expected
    assert len(as_batch(frame_of(series[:0]))) == 0


@pytest.mark.parametrize(
    "values", [pd.array(IDS), pd.Index(IDS, dtype="Int64"), pd.array(IDS).tolist()]
)
def test_other_holders_of_nullable_integers(values):
    assert Column.of(values).to_list() == IDS


def test_polars_categories_pass_from_arrow():
    frame = pl.DataFrame({"x": TEXTS}, schema={"x": pl.Categorical})
    assert Batch.from_arrow(frame)["x"].to_list() == TEXTS


@pytest.mark.parametrize(
    "series",
    [
        pl.Series([2**64 - 1, None, 5], dtype=pl.UInt64),
        pd.Series([2**64 - 1, None, 5], dtype=object),
    ],
)
def test_ids_that_fit_no_integer_column_stay_exact_as_text(series):
    assert as_batch(frame_of(series))["x"].to_list() == [str(2**64 - 1), None, "5"]


def test_anything_with_an_arrow_stream_is_a_frame():
    for table in (duckdb.sql("select 1 as a"), pa.table({"a": [1]}).to_reader()):
        assert as_batch(table).to_dicts() == [{"a": 1}]


def test_only_an_index_with_a_name_is_a_column():
    frame = pd.DataFrame({"a": [1, 2, 4, 8], "b": [1, 1, 2, 1]})
    assert as_batch(frame[frame.b == 1][["a"]]).to_dicts() == [{"a": 1}, {"a": 2}, {"a": 8}]
    assert as_batch(frame.groupby("b").sum()).to_dicts() == [{"b": 1, "a": 11}, {"b": 2, "a": 4}]


def test_a_batch_goes_out_as_it_is():
    batch = Batch({"id": IDS, "name": TEXTS})
    rows = batch.to_dicts()
    assert pl.DataFrame(batch).to_dicts() == pa.table(batch).to_pylist() == rows
    assert duckdb.sql("select id from batch").fetchall() == [(each,) for each in IDS]
    assert batch.to_pandas()["id"].tolist() == [IDS[0], pd.NA, IDS[2]]
    assert as_batch(batch.to_pandas()).to_dicts() == rows
    for name, column in as_batch(batch.to_arrow()).columns.items():
        assert pl.Series(column).to_list() == pa.array(column).to_pylist() == batch[name].to_list()


def test_rows_can_be_chosen_by_a_list():
    for batch in (Batch({"x": TEXTS}), as_batch(pa.table({"x": TEXTS}))):
        assert batch.take([2, 0])["x"].to_list() == batch["x"][[2, 0]].to_list() == ["é", "a"]
        assert batch.take([True, False, False]).to_dicts() == [{"x": "a"}]
        assert len(batch.take([])) == len(batch["x"][[]]) == 0


class Method(Enum):
    GET = "get"


class Peer(NamedTuple):
    host: str
    port: int


@dataclass(slots=True)
class Timing:
    took: timedelta


@dataclass
class Request:
    method: Method
    timing: Timing


def test_dataclasses_and_named_tuples_give_their_fields():
    request = Request(Method.GET, Timing(timedelta(seconds=2)))
    assert as_batch(request).to_dicts() == [{"method": "get", "timing.took": 2.0}]
    peers = as_batch([Peer("a", 1), {"port": 2}])
    assert peers.to_dicts() == [{"host": "a", "port": 1}, {"host": None, "port": 2}]
    assert peers["port"].kind is Kind.INTEGER


@pytest.mark.parametrize("given", ["text", 3, [1, 2], [("a", 1)]])
def test_what_is_no_record_is_named(given):
    with pytest.raises(InputError, match="expected a batch"):
        as_batch(given)
