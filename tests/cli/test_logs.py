"""`quantile` and `summary` on logs and tables."""

import json
import subprocess

import numpy as np
import pytest

from streampipe import Batch, Column, Kind, Pipeline, sinks
from streampipe.cli.answers import FOUND, Answers
from tests.support import COMMAND, cli


@pytest.mark.parametrize("as_json", [False, True])
@pytest.mark.parametrize("by", [[], ["k"], ["k", "n"]])
@pytest.mark.parametrize("scale", [1, 0.37, 1e-7, 1e17])
async def test_answers_read_the_same_in_bulk_and_one_by_one(capsysbinary, scale, by, as_json):
    rng, qs, batches = np.random.default_rng(1), [0.5, 0.999, 0.001], []
    rows = {"k": ["web", "\xe9\x1b", None, "few"], "n": [1, 2, None, 4], "v": [1, 1, 1, None]}
    many = Batch(rows).take(np.append(rng.integers(3, size=60_000), 3))
    values = rng.integers(10**6, size=len(many)) * scale
    many = many.with_columns({"v": Column(Column.of(values).kind, values, many["v"].missing)})
    metrics = {FOUND: {"type": "quantiles", "field": "v", "q": qs, "max_bytes": 2048}}
    config = {
        "sources": {"in": {"type": "records", "items": [many]}},
        "operators": {"it": {"type": "aggregate", "input": "in", "by": by, "metrics": metrics}},
    }
    await (
        Pipeline.from_dict(config).add_sink("out", sinks.callback(batches.append), input="it").run()
    )
    plain = [
        each.with_columns({FOUND: Column(Kind.QUANTILES, each[FOUND].values)}) for each in batches
    ]
    printed = []
    for form in (batches, plain):
        for batch in form:
            Answers(by, qs, as_json).print(batch, {"passes": 1, "partial": True})
        printed.append(capsysbinary.readouterr().out)
    assert printed[0] == printed[1]
    assert printed[0].count(b"\n") == 3 * (4 if by else 1)


def test_summary_reads_values_as_programs_write_them(tmp_path):
    record = {"time": "0.5", "took": "250ms", "zip": "01234", "upstream": "-", "ok": "true"}
    for name, ids in (("a", [7, 7]), ("b", [2**64 - 1, 7])):
        lines = [json.dumps(record | {"id": each}) + "\n" for each in ids]
        (tmp_path / f"{name}.jsonl").write_text("".join(lines))
    fields = json.loads(cli("summary", tmp_path / "*.jsonl", "--json").stdout)["fields"]
    assert (fields["time"]["sum"], fields["took"]["sum"]) == (2, 1)
    assert [fields[name]["top"][0]["key"] for name in ("zip", "upstream", "ok")] == [
        "01234",
        "-",
        "true",
    ]
    assert [(each["key"], each["value"]) for each in fields["id"]["top"]] == [
        ("7", 3),
        (str(2**64 - 1), 1),
    ]
    assert fields["id"]["distinct"] == {"value": 2, "lower": 2, "upper": 2}


async def test_nulls_can_be_left_out(tmp_path):
    (tmp_path / "in.jsonl").write_text(text := '{"a":1}\n{"b":"x"}\n{}\n')
    out = {"type": "jsonl", "input": "in", "path": tmp_path / "out.jsonl", "omit_nulls": True}
    source = {"type": "file", "path": tmp_path / "in.jsonl"}
    await Pipeline.from_dict({"sources": {"in": source}, "sinks": {"out": out}}).run()
    assert out["path"].read_text() == text


@pytest.mark.parametrize(
    ("date", "advice"),
    [
        ("05/01/2026 10:00", "set time_format"),
        ("46027.41", "count of days"),
        ("2026-01-05 10:00:00 PST", "set time_zone"),
    ],
)
def test_summary_says_why_a_column_is_not_a_time_or_a_number(tmp_path, date, advice):
    (tmp_path / "a.tsv").write_text(f"time\tms\n{date}\t12,5\n{date}\t7,25\n")
    warnings = cli("summary", tmp_path / "a.tsv").stderr
    assert advice in warnings
    assert 'decimal: ","' in warnings


def test_a_reader_that_leaves_gets_no_account_of_half_the_keys(tmp_path):
    (path := tmp_path / "a.csv").write_text("k,v\n" + "".join(f"k{n},1\n" for n in range(30_000)))
    command = [*COMMAND, "quantile", str(path), "--field", "v", "--by", "k"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"k0  p50  1\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
