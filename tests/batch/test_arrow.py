from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from ipaddress import ip_address

import numpy as np
import pyarrow as pa
import pytest

from streampipe import Batch, Column, InputError, Kind
from streampipe.batch.arrays import object_array
from tests.support import T0


def test_every_kind_survives_a_round_trip():
    batch = Batch(
        {
            "port": Column(Kind.INTEGER, np.array([80, 7], np.uint16), np.array([False, True])),
            "ms": [None, 1.5],
            "ok": [True, None],
            "ts": Column(Kind.TIME, np.array([T0 + 444_223_380, 0]), np.array([False, True])),
            "src": [ip_address("::1"), None],
            "host": [None, "é"],
            "raw": [b"\0", None],
            "tags": [[1, "a"], {"b": None}],
            "hosts": Column(
                Kind.ESTIMATE, object_array([{"value": 1, "lower": 1, "upper": 2}] * 2)
            ),
            "nothing": [None, None],
        }
    )
    table = batch.to_arrow()
    assert table["ts"].type == pa.timestamp("ns", "UTC")
    assert table["src"].to_pylist() == ["::1", None]
    back = Batch.from_arrow(table)
    assert back.to_dicts() == batch.to_dicts()
    assert [c.kind for c in back.columns.values()] == [c.kind for c in batch.columns.values()]


def test_types_that_other_programs_write():
    table = pa.table(
        {
            "http": [{"status": 200, "at": {"day": date(2026, 1, 5)}}, None],
            "level": pa.array(["a", "a"]).dictionary_encode(),
            "price": [Decimal("1.25"), None],
            "took": [timedelta(milliseconds=1500), None],
            "ts": pa.array(
                [datetime(2026, 1, 5, 10, tzinfo=UTC), None], pa.timestamp("ms", "Asia/Tokyo")
            ),
            "list": [[1, 2], None],
        }
    )
    rows = Batch.from_arrow(pa.concat_tables([table, table]).slice(2)).to_dicts()
    assert rows[0] == {
        "http.status": 200,
        "http.at.day": "2026-01-05T00:00:00Z",
        "level": "a",
        "price": 1.25,
        "took": 1.5,
        "ts": "2026-01-05T10:00:00Z",
        "list": [1, 2],
    }
    assert {name for name, value in rows[1].items() if value is not None} == {"level"}


@pytest.mark.parametrize(
    "array", [pa.array([2**63], pa.uint64()), pa.array([datetime(9999, 1, 1)])]
)
def test_a_value_that_does_not_fit_is_an_error(array):
    with pytest.raises(InputError, match='"big" cannot be read'):
        Batch.from_arrow(pa.table({"big": array}))
