import os

import pytest

from streampipe.errors import InputError
from streampipe.formats.detection import detect
from tests.formats.test_access_logs import FULL, HAPROXY, LINE, utc
from tests.support import cli, json_lines

HEADER = "Jan  5 10:00:01 gw "
LOGS = {
    "combined": f"{FULL} 0.25\n",
    "haproxy": f"{HEADER}haproxy[1]: {HAPROXY.format('')}\n",
    "syslog": f"{HEADER}sshd[81]: a, b\n",
    "logfmt": 'time=2026-01-05T10:00:01Z msg="a, b" n=1\n',
    "cri": f"2026-01-05T10:00:01.5Z stdout F {LINE}\n",
}


def detected(text, name="a.log", encoding="utf-8"):
    return detect(memoryview(text.encode(encoding)), name, None, True)


@pytest.mark.parametrize("kind", LOGS)
def test_each_log_is_found_however_it_was_saved(kind):
    text = LOGS[kind] * 3
    assert detected(LOGS[kind]) == kind
    assert detected(f"Monday's log\n\n{text}") == kind
    assert detected(text.replace("\n", "\r")) == kind
    assert detected(text.replace("\n", "\r\n"), encoding="utf-16") == kind


def test_a_system_log_is_syslog_though_a_server_writes_most_of_it():
    assert detected(LOGS["haproxy"] * 3 + LOGS["syslog"]) == "syslog"
    assert detected(LOGS["haproxy"] * 3 + f"{HEADER}haproxy[1]: Proxy web started.\n") == "haproxy"
    assert detected("5 <13>a5 <13>b") == "syslog"


@pytest.mark.parametrize(
    "text",
    [
        "2026-01-05 10:00:01,123 INFO started\n2026-01-05 10:00:02,456 WARNING slow\n",
        "2026-01-05T10:00:01Z INFO server: started\n2026-01-05T10:00:02Z WARN server: slow\n",
        "2026/01/05 10:00:01 [error] 7#7: *1 open() failed, client: ::1, server: _\n" * 2,
        "10:00:01 | INFO | started\n10:00:02 | INFO | done\n",
        "It was a quiet night, and all was well\nThen the pager rang, so we all got up\n",
    ],
)
def test_text_of_no_known_format_is_refused_with_advice(text):
    with pytest.raises(InputError, match="type: regex"):
        detected(text)


@pytest.mark.parametrize(
    "text",
    [
        "ts,line\n2026-01-05T10:00:01Z,gw sshd: a\n2026-01-05T10:00:02Z,gw sshd: b\n",
        "ts,what\n" + "2026-01-05T10:00:01Z,failed to connect: timeout\n" * 2,
        "id\traw line\n" + f"7\t{LINE}\n" * 2,
        "host,10:00:00,11:00:00\na,1,2\nb,3,4\n",
        "id\ttags\n1\ta=1 b=2\n2\ta=3 b=4\n",
        "Saved at 10:00:00\nname, size\na, 1\nb, 2\n",
    ],
)
def test_a_table_is_still_a_table(text):
    assert detected(text) == "csv"


def test_summary_reads_an_access_log(tmp_path):
    (log := tmp_path / "nginx.log").write_text(LOGS["combined"] * 3)
    [found] = json_lines(cli("summary", log, "--json").stdout)
    assert (found["records"], found["first_time"]) == (3, "2026-01-05T10:00:01Z")
    assert found["fields"]["bytes"]["sum"] == 3 * 512


def test_the_date_of_a_file_gives_syslog_its_year(tmp_path):
    (log := tmp_path / "messages").write_text("Dec 31 23:00:00 gw a: b\n" + LOGS["syslog"])
    os.utime(log, (0, utc(2019, 2, 1)))
    [found] = json_lines(cli("summary", log, "--json").stdout)
    assert (found["first_time"][:7], found["last_time"][:7]) == ("2018-12", "2019-01")
