import json
import re
import shlex
import subprocess
import sys
from collections import defaultdict
from contextlib import chdir
from typing import NamedTuple

import numpy as np
import pytest

from benchmarks.captures import write_capture
from streampipe import cli as command
from streampipe.component import registry
from streampipe.sources.generators.traffic import Traffic
from tests.support import COMMAND, ROOT, SECOND, T0, cli, json_lines

RANDOM = np.random.default_rng(0)
RECORDS = [
    {
        "ts": T0 // SECOND + n * 7 % 180,
        "host": f"h{n % 4}",
        "ms": ms,
        "src": f"10.0.{n % 3}.{n % 7}",
    }
    for n, ms in enumerate(RANDOM.integers(1, 999, 600).tolist())
]
MANUAL = (ROOT / "docs/query.md").read_text()


class Done(NamedTuple):
    code: int
    out: str
    errors: str


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("queries")
    (folder / "log").write_text("".join(json.dumps(record) + "\n" for record in RECORDS))
    (folder / "access.log").write_text(re.search(r"```text\n(.*?)```", MANUAL, re.DOTALL)[1])
    write_capture(folder / "trace.pcap", Traffic(packets=3000, rate=100))
    return folder


@pytest.fixture
def call(folder, monkeypatch, capfd):
    """Runs a command in this process, which spares each case Python's start-up."""
    monkeypatch.setattr(command, "_prepare_process", lambda: None)
    monkeypatch.setattr("gc.freeze", lambda: None)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("signal.pthread_sigmask", lambda *_: None)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["streampipe", *arguments])
        code = 0
        with chdir(folder):
            try:
                command.main()
            except SystemExit as leaving:
                code = leaving.code
        return Done(code, *capfd.readouterr())

    return call


def test_the_rows_are_numpys(folder):
    metrics = "n=count, slow=p99(ms), top(src, 1), double=sum(ms * 2), count(where=ms > 500)"
    done = cli("query", metrics, "--by", "host", "--every", "1m", "--json", folder / "log")
    groups = defaultdict(list)
    for record in RECORDS:
        groups[record["ts"] // 60, record["host"]].append(record["ms"])
    assert [
        (
            row["host"],
            row["n"],
            row["slow"][0]["value"],
            row["double"],
            row["count"],
            len(row["top_src"]),
        )
        for row in json_lines(done.stdout)
    ] == [
        (
            host,
            len(ms),
            np.quantile(ms, 0.99, method="inverted_cdf"),
            2 * sum(ms),
            sum(each > 500 for each in ms),
            1,
        )
        for (_, host), ms in sorted(groups.items())
    ]
    assert done.stderr == "600 records read, 600 measured\n"


def test_keys_may_be_expressions_and_rows_are_sorted_and_limited(call):
    arguments = "sum(ms)", "log", "--by", "prefix(src, 24), big=ms > 500", "--where", "host != 'h0'"
    rows = json_lines(call("query", *arguments, "--json").out)
    assert [(row["prefix(src, 24)"], row["big"]) for row in rows[:2]] == [
        ("10.0.0.0", False),
        ("10.0.0.0", True),
    ]
    assert sum(row["sum_ms"] for row in rows) == sum(r["ms"] for r in RECORDS if r["host"] != "h0")
    rows.sort(key=lambda row: row["sum_ms"])
    assert json_lines(call("query", *arguments, "--json", "--limit", "2").out) == rows[:-3:-1]
    assert (
        json_lines(call("query", *arguments, "--json", "--sort", "sum_ms", "--ascending").out)
        == rows
    )


@pytest.mark.parametrize(
    ("spelling", "qs"),
    [("p999", [0.999]), ("P99.9", [0.999]), ("median", [0.5]), ("p100", [1]), ("p5", [0.05])],
)
def test_spellings_of_a_percentile(call, spelling, qs):
    [row] = json_lines(call("query", f"x={spelling}(ms)", "log", "--json").out)
    assert [each["q"] for each in row["x"]] == qs


def test_every_metric_is_offered(call):
    types = registry.every("metric")
    calls = [f"{name}({'src' if name == 'prefixes' else 'length'})" for name in types]
    [row] = json_lines(call("query", ", ".join(calls), "trace.pcap", "--json").out)
    assert len(row) == len(types)


@pytest.mark.parametrize(
    ("arguments", "marked", "problem"),
    [
        ("'count, p99(lenght)' trace.pcap", "lenght", 'Did you mean "length"'),
        ("'count, p99(mss)' log", "mss", 'no record has the field "mss". Did you mean "ms"'),
        ("count log --by 'host, lower(hots)'", "hots", 'Did you mean "host"'),
        ("'n=cuont' log", "cuont", 'Did you mean "count"'),
        ("'count, p99(ms' log", "(", "never closed"),
        ("'count p99(ms)' log", "count p99(ms)", "commas between"),
        ("'sum(ms) p99(ms)' log", ")", "a comma must follow"),
        ("'count, sum' log", "sum", "needs a column"),
        ("'top(src, kk=3)' log", "3", 'Did you mean "k"'),
        ("'quantiles(ms, 99)' log", "99", "0.99"),
        ("'sum(src)' trace.pcap", "src", "numbers are needed"),
        ("'count, count' log", "count", "two metrics"),
        ("'sum(ms)' log --by 'ms=ms//10'", "ms", "Rename that key"),
        ("count log --where 'ms = 5'", "=", 'write "=="'),
        ("count log --by 'prefx(src)'", "prefx", 'Did you mean "prefix"'),
        ("count log --every 5parsecs", "5parsecs", "not a length of time"),
        ("n=count log --sort m", "m", "not a column"),
        ("count log --of dns --by qtyp", "qtyp", 'Did you mean "qtype"'),
    ],
)
def test_a_mistake_gets_a_caret_and_a_suggestion(call, arguments, marked, problem):
    done = call("query", *shlex.split(arguments))
    *_, message, shown, carets = done.errors.splitlines()
    assert (done.code, done.out) == (2, "")
    assert problem in message
    assert shown[carets.index("^") : len(carets)] == marked


@pytest.mark.parametrize(
    "line",
    [
        *re.findall(r"^streampipe query (?!.*--yaml)(.*)", MANUAL, re.MULTILINE),
        """count log --where 'host != "${HOME}"' --set types.ms=number --every 90 --lateness 1h""",
    ],
)
def test_the_config_of_a_query_gives_its_rows(call, folder, line):
    arguments = [*shlex.split(line), "--json"]
    (folder / "query.yaml").write_text(call("query", *arguments, "--yaml").out)
    asked, run = call("query", *arguments), call("run", "query.yaml")
    assert (asked.code, run.code) == (0, 0)
    assert asked.out == run.out != ""


@pytest.mark.parametrize("name", ["log", "access.log", "trace.pcap"])
def test_the_queries_that_summary_suggests_run(call, name):
    suggested = re.findall(r"streampipe (query .*)", call("summary", name).out)
    assert len(suggested) == 2
    for line in suggested:
        assert (done := call(*shlex.split(line))).code == 0, done.errors
        assert len(done.out.splitlines()) > 1


def test_stdin_gives_a_table_with_bounds(folder):
    values = "\n".join(map(str, RANDOM.random(100_000).tolist()))
    done = cli("query", "count, p99(value, max_bytes=2048)", "-", input=values)
    assert re.search(r"100,000 +p99 +0\.9\d+ \[0\.9\d*\.\.[\d.]+\]", done.stdout)


def test_a_followed_file_gives_rows_as_it_grows(tmp_path):
    (log := tmp_path / "log").write_text('{"ts": 1767607200}\n')
    line = [*COMMAND, "query", "count", log, "--follow", "--every", "100ms", "--json"]
    with subprocess.Popen(line, stdout=subprocess.PIPE) as process:
        try:
            assert json.loads(process.stdout.readline())["count"] == 1
            with log.open("a") as file:
                file.write('{"ts": 1767607260}\n' * 2)
            assert json.loads(process.stdout.readline())["count"] == 2
        finally:
            process.terminate()
