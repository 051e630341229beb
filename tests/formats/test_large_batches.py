"""Batches that several threads scan, that have very many fields, or whose lines change shape."""

import csv
import io
import json
import os
import random
import tracemalloc

import numpy as np
import pytest

from streampipe.batch import Column
from streampipe.batch.inference import flatten
from streampipe.batch.sparse import SparseColumn
from streampipe.formats.text._lines import Splitter
from streampipe.output.json_text import json_text
from streampipe.sources.files.byte_stream import ByteStream
from tests.formats.texts import parse, parser_for

ROWS = 70_000


def records(rng):
    shape = {}
    for row in range(ROWS):
        if rng.random() < 0.05:
            shape = dict.fromkeys(rng.sample(["k", "n", "x", "a", "list", "other"], 5))
        values = {
            "k": rng.choice(["web", "", 'é"\n', f"key {row}"]),
            "n": rng.choice([None, row, -rng.randrange(10**18)]),
            "x": rng.random() * 10 ** rng.randint(-5, 5),
            "a": {"b": row % 3, "c": {}} if row % 5 else {"b": 1},
            "list": [row, {"n": "no"}],
            "other": rng.choice([True, "a name of more than sixteen bytes"]),
        }
        yield {name: values[name] for name in shape}


def after_the_first_batch(kind, first, text, names):
    parser = parser_for(kind, names=names, everything=False)
    parser.parse(memoryview(first), False)
    batch, taken = parser.parse(memoryview(text), True)
    assert taken == len(text)
    return batch, parser.reading(batch).sides["bad"]["place"].to_list()


def test_json_lines_of_changing_shape():
    names, written = ["k", "n", "x", "a.b"], list(records(random.Random(4)))
    lines = [json.dumps(record) for record in written]
    damaged = range(1000, ROWS, 7001)
    for row in damaged:
        lines[row] = lines[row][:-1]
    first = b'{"k":"a","n":1,"x":0.5,"a":{"b":1}}\n'
    batch, places = after_the_first_batch("jsonl", first, "\n".join(lines).encode(), names)
    kept = [flatten(record) for row, record in enumerate(written) if row not in damaged]
    for name in names:
        assert batch[name].to_list() == [record.get(name) for record in kept]
    assert places == [f"log:{row + 2}" for row in damaged]


def test_a_table_gives_the_same_on_one_core():
    rng = random.Random(5)
    rows = [[rng.choice(["a", "b,c", "x" * rng.randint(1, 150)]), n, n / 7] for n in range(ROWS)]
    csv.writer(text := io.StringIO()).writerows([*rows, ["short"]])
    arguments = "csv", b"k,n,x\na,1,0.5\n", text.getvalue().encode(), ["k", "x"]
    batch, places = after_the_first_batch(*arguments)
    assert batch.to_dicts() == [{"k": k, "x": x} for k, _, x in rows]
    assert places == [f"log:{ROWS + 3}"]
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    try:
        assert json_text(after_the_first_batch(*arguments)[0]) == json_text(batch)
    finally:
        os.sched_setaffinity(0, cores)


def test_text_is_judged_as_python_decodes_it():
    rng = random.Random(6)
    edges = b"a\x7f\x80\x8f\x90\x9f\xa0\xbf\xc0\xc2\xdf\xe0\xed\xef\xf0\xf4\xf5"
    cells = [bytes(rng.choices(edges, k=rng.randint(1, 4))) for _ in range(20_000)]
    found = parse("tsv", b"k\tn\n" + b"".join(cell + b"\t1\n" for cell in cells))
    texts = [cell.decode(errors="ignore") for cell in cells]
    expected = [t if t.encode() == cell else None for t, cell in zip(texts, cells, strict=True)]
    assert [row.get("k") for row in found.rows] == expected


def test_rare_fields_take_memory_in_proportion():
    rng = random.Random(7)
    written = [
        {f"f{(n := rng.randrange(1000))}": [row, f"t{row}", row / 2][n % 3]}
        for row in range(20_000)
    ]
    text = "\n".join(map(json.dumps, written)).encode() + b'\n{"f3":"no"}\n{"f6":1'
    tracemalloc.start()
    batch, _ = parser_for("jsonl").parse(memoryview(text), True)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 60 * len(text)  # dense columns would take over 1,000 times
    lines = json_text(batch.take(slice(19_000, None)), nulls=False).splitlines()
    assert list(map(json.loads, lines)) == [*written[19_000:], {}]


@pytest.mark.parametrize(
    "rows", [slice(2, 8), slice(8, 2), slice(None, None, -2), [7, 7, -7, 0], np.arange(10) > 2]
)
def test_a_sparse_column_acts_as_a_dense_one(rows):
    sparse = SparseColumn(Column.of(["a", None, "c"]), np.array([3, 4, 7]), 10)[rows]
    dense = Column.of([None, None, None, "a", None, None, None, "c", None, None])[rows]
    assert sparse.to_list() == dense.to_list()
    assert sparse.present().tolist() == dense.present().tolist()
    assert np.array_equal(sparse.unusable(), dense.unusable())


@pytest.mark.parametrize("offset", [0, 3_000_001, 9_000_000])
def test_a_large_read_gives_the_file_s_bytes(tmp_path, offset):
    (path := tmp_path / "bytes").write_bytes(data := b"ab" + random.Random(8).randbytes(9_000_000))
    buffer = memoryview(bytearray(7_000_003))
    with ByteStream(str(path)) as stream:
        stream.skip(offset)
        parts = [bytes(buffer[: stream.fill(buffer)]) for _ in range(3)]
    assert b"".join(parts) == data[offset:]


@pytest.mark.parametrize("delimiter", [0, ord(",")])
def test_lines_are_found_as_python_finds_them(delimiter):
    rng = random.Random(9)
    odd = [b"", b" ", b"\r", b" a", b"a\t", b"a\r\r", b'a"b', b"\xf0\x9f\x98\x80"]
    lines = [
        rng.choice(odd) if rng.random() < 0.05 else b"x" * rng.randint(1, 150) + rng.choice(odd[:3])
        for _ in range(5000)
    ]
    data, splitter = b"\n".join(lines), Splitter(1000)
    splitter.delimiter = delimiter
    expected = [(n, line.rstrip(b"\r")) for n, line in enumerate(lines) if line.strip()]
    for most in (1, 77, 10_000):
        found, _, _ = splitter.stream(data, True, most)
        assert [(n, data[start:end]) for start, end, n, _ in found.tolist()] == expected[:most]
