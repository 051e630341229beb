import copy
import random

import numpy as np
import pyarrow as pa
import pytest

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.column import TextColumn
from streampipe.batch.dictionary import Dictionary
from streampipe.component.state import pack, unpack
from streampipe.errors import InputError
from streampipe.output.json_text import json_text

LETTERS = [*map(chr, range(0x30)), "a", "\\", "\x7f", "é", "\ud7ff", "\u2028", "😀"]


def some_texts(seed, rows=300):
    draw = random.Random(seed)
    pool = ["".join(draw.choices(LETTERS, k=draw.randrange(40))) for _ in range(rows // 2)]
    return draw.choices([*pool, "", None, None], k=rows)


def coded(texts):
    return TextColumn.encode(Column.of(texts))


@pytest.mark.parametrize("seed", range(5))
def test_it_acts_as_a_column_of_strings(seed):
    texts, others = some_texts(seed), some_texts(seed + 100)
    column, plain = coded(texts), Column.of(texts)
    numbers = np.random.default_rng(seed).integers(-300, 300, 20)
    for rows in (slice(5, 200, 3), slice(0, 0), numbers, np.arange(300) % 7 == 0):
        assert column[rows].to_list() == plain[rows].to_list()
    parts = [column[:9], Column.of(others), Column.absent(2), coded(others), column]
    assert Column.concat(parts).to_list() == [*texts[:9], *others, None, None, *others, *texts]
    assert column.values.tolist() == copy.deepcopy(column).to_list() == texts
    assert json_text(Batch({"t": column})) == json_text(Batch({"t": plain}))
    assert Batch({"t": column}).to_arrow() == Batch({"t": plain}).to_arrow()


def test_no_string_is_made_on_the_way(monkeypatch):
    texts = some_texts(1)
    with monkeypatch.context() as patch:
        patch.delattr(Dictionary, "strings")
        batch = Batch.concat([Batch({"t": coded(texts)}), Batch({"t": coded(texts)})])
        batch = Batch.from_arrow(unpack(pack(batch.take(np.arange(300, 600)))).to_arrow())
        written = json_text(batch)
    assert written == json_text(Batch({"t": texts}))


def test_a_few_rows_do_not_keep_a_large_dictionary():
    column = coded([f"key {n}" for n in range(1000)])
    assert len(column[np.array([7, 7, 900])].dictionary) == 2
    assert len(pack(column[:3])) < 300


def test_distinct_gives_equal_texts_one_code():
    column = TextColumn(np.array([2, 1, 0, 2]), Dictionary.of(["b", "a", "b", "unused"])).distinct()
    assert column.codes.tolist() == [0, 1, 0, 0]
    assert column.dictionary.strings().tolist() == ["b", "a"]


def test_a_lone_surrogate_is_kept():
    batch = Batch({"t": coded(["a\udc80", "b"])})
    assert unpack(pack(batch))["t"].to_list() == ["a\udc80", "b"]
    assert json_text(batch) == b'{"t":"a\\udc80"}\n{"t":"b"}\n'
    with pytest.raises(InputError, match="does not fit an Arrow type"):
        batch.to_arrow()


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string(), pa.string_view()])
def test_arrow_strings_and_dictionaries(kind):
    texts = some_texts(2)
    array = pa.array(texts, kind)
    for each in (array, pa.array(texts).dictionary_encode()):
        column = Batch.from_arrow(pa.table({"t": each.slice(11, 200)}))["t"]
        assert (type(column), column.kind) == (TextColumn, Kind.TEXT)
        assert column.to_list() == texts[11:211]


def test_damaged_state_is_refused_or_readable():
    whole = pack(coded(["é", None, "ab", "é"]))
    refused = 0
    for place in range(len(whole)):
        for byte in (0, 1, 0x31, 0xA9, 0xFF):
            try:
                column = unpack(whole[:place] + bytes([byte]) + whole[place + 1 :])
            except InputError:
                refused += 1
                continue
            if isinstance(column, Column):
                assert len(column.to_list()) == 4
    assert refused > len(whole)
