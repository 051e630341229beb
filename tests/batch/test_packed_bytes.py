import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streampipe import Column, Kind
from streampipe.batch.arrays import object_array
from streampipe.batch.packed_bytes import PackedBytes

ROWS = st.lists(st.none() | st.binary(max_size=9), min_size=1, max_size=20)


def plain(rows):
    return Column(Kind.BYTES, object_array(rows), np.array([row is None for row in rows]))


@given(ROWS, ROWS, st.data())
def test_it_behaves_as_a_column_of_objects(first, second, data):
    joined = Column.concat([PackedBytes.pack(plain(first)), plain(second)])
    expected = plain(first + second)
    rows = np.array(data.draw(st.lists(st.integers(0, len(joined) - 1))), np.intp)
    assert isinstance(joined, PackedBytes)
    for chosen in (rows, slice(1, None, 2), ~expected.is_missing()):
        assert joined[chosen].to_list() == expected[chosen].to_list()


def test_a_few_rows_do_not_keep_the_others_bytes():
    column = PackedBytes.pack(plain([bytes(100)] * 50))
    assert len(column[:2].data) == 200
