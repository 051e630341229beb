import json

import pytest

from streampipe.errors import ConfigError, StreampipeError
from tests.formats.test_access_logs import FULL
from tests.support import cli, json_lines, run_config


def docker(tmp_path, *texts):
    records = [{"log": text, "stream": "stdout", "time": "2026-01-05T12:00:00Z"} for text in texts]
    (path := tmp_path / "container.log").write_text("\n".join(map(json.dumps, records)))
    return path


async def parsed(path, output="inner", after=None, **options):
    inner = {"type": "parse", "input": "log", "field": "log", **options}
    operators = {"inner": inner} | ({output: {"input": "inner", **after}} if after else {})
    config = {"sources": {"log": {"type": "file", "path": str(path)}}, "operators": operators}
    return await run_config(config, output)


async def test_an_access_log_inside_dockers(tmp_path, caplog):
    path = docker(tmp_path, f"{FULL} 0.5\n", "starting\n", f"{FULL} 1.5\r\n")
    metrics = {"slowest": {"type": "max", "field": "request_time"}}
    after = {"type": "aggregate", "window": "1m", "by": ["stream", "status"], "metrics": metrics}
    [row], nodes = await parsed(path, "stats", after, format="combined")
    assert (row["stream"], row["status"], row["slowest"]) == ("stdout", 200, 1.5)
    assert "10:00:00" in str(row)
    assert nodes["inner"]["dropped"] == {"malformed": 1}
    assert '"log" of record 2: not a line of an access log' in caplog.text


async def test_json_inside_a_log_of_kubernetes(tmp_path):
    lines = ['P {"ms": "1', 'F 2ms", "stream": "inner"}', 'F {"ms": "3s"}']
    (path := tmp_path / "0.log").write_text(
        "".join(f"2026-01-05T12:00:00Z stdout {line}\n" for line in lines)
    )
    metrics = {"total": {"type": "sum", "field": "ms"}}
    after = {"type": "aggregate", "window": "1m", "by": "stream", "metrics": metrics}
    rows, _ = await parsed(path, "stats", after)
    assert {row["stream"]: row["total"] for row in rows} == {"inner": 0.012, "stdout": 3}


@pytest.mark.parametrize(
    ("on_error", "values"), [("skip", [1, None, None, 2]), ("keep", [1, None, None, None, 2])]
)
async def test_a_record_with_no_text_goes_on(tmp_path, on_error, values):
    path = docker(tmp_path, "n=1\n", "oops\n", None, "\n", "n=2 log=x")
    rows, nodes = await parsed(path, format="logfmt", prefix="app_", on_error=on_error)
    assert [row["app_n"] for row in rows] == values
    assert (rows[-1]["log"], rows[-1]["app_log"]) == ("n=2 log=x", "x")
    assert nodes["inner"]["dropped" if on_error == "skip" else "noted"] == {"malformed": 1}


async def test_a_bad_text_can_go_to_a_side_output_or_stop_the_run(tmp_path):
    path = docker(tmp_path, "{}", "oops")
    [bad], _ = await parsed(path, "inner.bad")
    assert (bad["place"], bad["line"]) == ('"log" of record 2', "oops")
    with pytest.raises(StreampipeError, match="record 2: not JSON"):
        await parsed(path, on_error="fail")


async def test_a_format_with_a_header_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="csv cannot be read from a field"):
        await parsed(docker(tmp_path), format="csv")


@pytest.mark.parametrize("flags", [["logfmt"], ["log=syslog", "--parse", "message=logfmt"]])
def test_query_can_parse_a_field(tmp_path, flags):
    path = docker(tmp_path, *(f"{'<13>' * (len(flags) > 1)}n={n}\n" for n in (1, 2)))
    done = cli("query", "total=sum(n)", path, "--json", "--parse", *flags)
    assert [row["total"] for row in json_lines(done.stdout)] == [3]


async def test_a_line_that_docker_cut_gets_a_warning(tmp_path, caplog):
    line = f"a={'x' * 20_000} b=1\n"
    _, nodes = await parsed(docker(tmp_path, line[:16384], line[16384:]), format="logfmt")
    assert nodes["inner"]["noted"]["cut_lines"] == 1
    assert "Docker cuts" in caplog.text
