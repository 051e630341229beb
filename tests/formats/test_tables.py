"""CSV, TSV, Zeek logs and numbers."""

import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streampipe import InputError
from streampipe.component.parser import Messages
from tests.formats.texts import in_every_split, parse, parser_for
from tests.support import run_config

CLEAN = "host,ms,bytes\ncafé,1.5,100\nweb,22.25,2000\n"
ROWS = [{"host": "café", "ms": 1.5, "bytes": 100}, {"host": "web", "ms": 22.25, "bytes": 2000}]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
ZEEK = (
    "#separator \\x09\n#set_separator\t,\n#empty_field\t(empty)\n#unset_field\t-\n#path\tdns\n"
    "#fields\tts\tid.orig_h\tquery\trtt\tAA\tanswers\n#types\ttime\taddr\tstring\tinterval\tbool\tvector[string]\n"
    '1767607200.000001\t::1\t"123\t0.5\tT\ta,b\n1767607201.0\t10.0.0.1\t(empty)\t-\tF\t(empty)\nshort\n'
    "#close\t2026\n#separator \\x09\n#fields\tquery\tn\n#types\tstring\tcount\n007\t7\n"
)


@given(
    st.lists(st.lists(st.text('ab,;\t"\n é', max_size=6), min_size=2, max_size=2), max_size=6),
    st.sampled_from(",;\t"),
)
def test_cells_are_what_the_standard_library_wrote(rows, delimiter):
    rows = [[f"<{cell}>" for cell in row] for row in rows]
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows([["x", "y"], *rows])
    found = in_every_split({"type": "csv", "delimiter": delimiter}, text.getvalue())
    assert found.rows == [{"x": x, "y": y} for x, y in rows]


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.rstrip(),
        CLEAN + "\x1a",
        CLEAN.replace("web", "host,ms,bytes\nweb"),
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
    ],
)
def test_a_table_as_people_save_it(saved):
    found = in_every_split("csv", saved)
    assert (found.rows, found.bad) == (ROWS, [])


@pytest.mark.parametrize(
    "title", ["Latency report\n\n", "Report,,\nExported,today,\n", "# by a tool, version 2, x\n"]
)
def test_titles_are_passed_over_and_reported(title, caplog):
    assert parse("csv", title + CLEAN).rows == ROWS
    assert "taken for the header: host, ms, bytes" in caplog.text


def test_a_legacy_code_page_is_named_or_given():
    found = parse("csv", CLEAN.encode("cp1252"), names=["host"])
    assert found.rows == ROWS[1:]
    assert "set encoding" in found.bad[0]["problem"]
    assert in_every_split("csv", CLEAN.encode("cp1252"), encoding="cp1252").rows == ROWS
    with pytest.raises(InputError, match="header is not UTF-8"):
        parse("csv", "größe,b\n1,2".encode("cp1252"))


def test_marks_in_numbers_are_not_guessed_where_they_are_ambiguous(caplog):
    grouped = 'a,b\n"1,234",x\n"2,500",y\n'
    assert parse("csv", grouped, names=["a"]).rows[0]["a"] == "1,234"
    assert 'read as text, such as "1,234"' in caplog.text
    assert [row["a"] for row in parse({"type": "csv", "thousands": ","}, grouped).rows] == [
        1234,
        2500,
    ]
    parse("csv", "a;b\n1.234;x\n")
    assert "the point in 1.234" in caplog.text
    assert parse({"type": "csv", "thousands": "."}, "a;b\n1.234;1.000,5\n").rows == [
        {"a": 1234, "b": 1000.5}
    ]


def test_spaces_between_thousands_and_a_row_of_totals(caplog):
    text = "k;v\na;1 200\nb;1\xa0200,5\nc;1\u202f000\u202f000\nd;1 20\nTotal;0\n"
    found = parse({"type": "csv", "thousands": " "}, text, names=["v"])
    assert [row["v"] for row in found.rows] == [1200, 1200.5, 10**6]
    assert "log:6 looks like a row of totals" in caplog.text
    assert (
        "format: {type: csv, thousands:"
        in parse("csv", "k;v\na;1\nb;1 200", names=["v"]).bad[0]["problem"]
    )


def test_a_stray_quote_or_a_wrong_width_spoils_only_its_line():
    found = in_every_split(
        "csv", 'a,b\n1,"open\n2,x\n3,"y"\n4\n5,x,more\n6,5" disk\n7,"two\nlines"\n8,"open\n9,z\n'
    )
    assert [row["a"] for row in found.rows] == [2, 3, 6, 7, 9]
    assert [bad["place"] for bad in found.bad] == ["log:2", "log:5", "log:6", "log:10"]
    assert parse("tsv", 'a\tb\n1\t"open\n2\t"x" y\n').rows == [
        {"a": 1, "b": '"open'},
        {"a": 2, "b": '"x" y'},
    ]


def test_kinds_of_column():
    found = parse("csv", "zip,n,land,ok,id\n01234,NA,NA,TRUE,12\n98765,3,DE,false,1f\n")
    assert found.rows == [
        {"zip": "01234", "land": "NA", "ok": True, "id": "12"},
        {"zip": "98765", "n": 3, "land": "DE", "ok": False, "id": "1f"},
    ]
    found = parse("csv", "v\noops\n1\n2\n", names=["v"])
    assert (found.rows, found.bad[0]["place"]) == ([{"v": 1}, {"v": 2}], "log:2")


def test_headers():
    assert parse("csv", ",a,a\n0,1,2\n").rows == [{"column_1": 0, "a": 1, "a_3": 2}]
    assert parse({"type": "csv", "fields": ["a", "b"]}, "1;2\n").rows == [{"a": 1, "b": 2}]
    assert parse({"type": "csv", "skip": 1}, "x,y\n1,2\n3,4\n").rows == [{"1": 3, "2": 4}]
    with pytest.raises(InputError, match="log:1: numbers stand where the header should"):
        parse("csv", "1,2\n3,4\n")


def test_rows_in_messages():
    parser = parser_for({"type": "csv", "fields": ["k", "v"]})
    batch = parser.parse_messages(Messages.of([b"k,v\na,1", b'"b,2', b'c",3\n']))
    assert batch.to_dicts() == [{"k": "a", "v": 1}, {"k": 'c"', "v": 3}]


def test_zeek_logs_have_the_kinds_that_they_declare():
    found = in_every_split("zeek", ZEEK)
    assert found.rows == [
        {
            "ts": "2026-01-05T10:00:00.000001Z",
            "id.orig_h": "::1",
            "query": '"123',
            "rtt": 0.5,
            "AA": True,
            "answers": ["a", "b"],
        },
        {
            "ts": "2026-01-05T10:00:01Z",
            "id.orig_h": "10.0.0.1",
            "query": "",
            "AA": False,
            "answers": [],
        },
        {"query": "007", "n": 7},
    ]
    assert [(bad["place"], bad["problem"]) for bad in found.bad] == [
        ("log:10", "1 field, where #fields has 6")
    ]
    assert "no #fields line" in parse("zeek", "1\t2\n").bad[0]["problem"]


def test_one_number_a_line():
    found = in_every_split("numbers", "1\n -2.5 \n\nx\n1e3\n1,5\n+.5")
    assert [row["value"] for row in found.rows] == [1, -2.5, 1000, 0.5]
    assert [bad["place"] for bad in found.bad] == ["log:4", "log:6"]
    assert found.tally.noted == {"malformed": 2}
    assert parse({"type": "numbers", "decimal": ","}, "1,5").rows == [{"value": 1.5}]


@pytest.mark.parametrize("kind", ["csv", "tsv", "zeek", "numbers", "jsonl"])
@given(
    st.lists(
        st.sampled_from(
            [*(bytes([b]) for b in b'\0\xff\xfe\r\n\t,;"#{}:\\a1.e- '), b"#fields\t", b"ts"]
        )
    )
)
def test_any_bytes_give_records_or_an_input_error(kind, pieces):
    try:
        found = parse(kind, b"".join(pieces), max_line=16)
    except InputError as error:
        assert str(error).startswith("log")  # noqa: PT017
    else:
        assert len(found.rows) + len(found.bad) <= len(pieces)


@pytest.mark.parametrize(
    "text", ['host,ms\na,12\nb,"1,869.1"\nc,"2,000"\n', "host;ms\na;12\nb;1.869,1\nc;2.000\n"]
)
async def test_two_marks_in_one_number_leave_no_doubt(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    rows, _ = await run_config(
        {"sources": {"log": {"type": "file", "path": tmp_path / "a.csv"}}}, "log"
    )
    assert [row["ms"] for row in rows] == [12, 1869.1, 2000]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("date,time,v\n2026-01-05,10:00:00,1\n2026-01-06,23:30:01.5,2\n", {}),
        ("Time;Date;v\n10:00;05.01.2026;1\n11:30:01,5 PM;06.01.2026;2\n", {}),
        (
            "date,time,v\n2026-01-05,11:00+01:00,1\n2026-01-06,23:30:01.5Z,2\n",
            {"time_zone": "Japan"},
        ),
        (
            "Tag;Uhrzeit;v\n05/01/26;11:00;1\n07/01/26;0:30:01,5;2\n",
            {"time": "Tag", "time_format": "%d/%m/%y", "time_zone": "Europe/Berlin"},
        ),
    ],
)
def test_a_date_and_its_time_of_day_are_joined(text, options):
    found = in_every_split("csv", text, names=["ts", "v"], everything=False, **options)
    times = ["2026-01-05T10:00:00Z", "2026-01-06T23:30:01.500Z"]
    assert found.rows == [{"ts": ts, "v": v} for v, ts in enumerate(times, 1)]


def test_a_time_of_day_that_is_bad_or_may_be_a_duration(caplog):
    found = parse("csv", "date,time\n2026-01-05,noon\n2026-01-05,10:00\n", names=["ts"])
    assert [bad["problem"] for bad in found.bad] == [
        "\"time\" is 'noon', which is not a time of day"
    ]
    found = parse("csv", "date,took\n2026-01-05,10:00\n", names=["ts"])
    assert found.rows[0]["ts"] == "2026-01-05T00:00:00Z"
    assert 'If "took" is its time of day' in caplog.text
    found = parse("csv", "date,time\n2026-01-05 08:00,10:00\n", names=["ts"])
    assert found.rows[0]["ts"] == "2026-01-05T08:00:00Z"


def test_addresses_are_not_numbers_with_thousands():
    text = "host;n;ms\n192.168.100.101;1.100.200.100;1.234,5\n10.0.0.7;1.999.000.000;2\n"
    assert parse("csv", text, names=["host"]).rows == [
        {"host": "192.168.100.101", "n": 1_100_200_100, "ms": 1234.5},
        {"host": "10.0.0.7", "n": 1_999_000_000, "ms": 2},
    ]


@pytest.mark.parametrize(
    "large", ["1 037,72", "1\xa0037,72", "1\u202f037,72", "1'037.72", "1\u2019037.72", "1 037.72"]
)
def test_spaces_and_apostrophes_beside_a_decimal_mark(large):
    found = parse("csv", f"k;v\nroom 1 234;9\nb;{large}\n", names=["v"])
    assert [row["v"] for row in found.rows] == [9, 1037.72]


@pytest.mark.parametrize(
    ("spelling", "option", "mark", "number"),
    [
        ("410,09", "decimal", ",", 410.09),
        ("1,234", "thousands", ",", 1234),
        ("1\xa0234", "thousands", " ", 1234),
        ("1\u2019234", "thousands", "'", 1234),
    ],
)
def test_the_advice_on_marks_works(spelling, option, mark, number):
    text = f'k,v\na,1\nb,2\nc,"{spelling}"\n'
    assert f'{{type: csv, {option}: "{mark}"}}' in parse("csv", text, names=["v"]).bad[0]["problem"]
    assert parse({"type": "csv", option: mark}, text, names=["v"]).rows[-1]["v"] == number


def test_one_column_with_decimal_commas():
    assert [row["ms"] for row in parse("csv", "ms\n48\n12,5\n230,25\n").rows] == [48, 12.5, 230.25]
    with pytest.raises(InputError, match='decimal commas give it decimal: ","'):
        parse("csv", "ms\n12,5\n230,25\n")
    assert parse({"type": "csv", "decimal": ","}, "ms\n12,5\n").rows == [{"ms": 12.5}]


def test_keys_that_are_one_number_are_pointed_out(caplog):
    parse("csv", "port\n1.1\n1.2\n1.10\n", names=["port"])
    assert "1.10 equals 1.1." in caplog.text


def test_a_header_in_another_case():
    assert in_every_split("csv", "HOST,Ms\na,1\n", names=["host"]).rows == [{"host": "a", "Ms": 1}]
    assert parse("csv", "HOST,Host\na,b\n", names=["host"]).rows == [{"HOST": "a", "Host": "b"}]
    assert parse("csv", "HOST,x\na,b\n", names=["host", "HOST"]).rows == [{"HOST": "a", "x": "b"}]


def test_two_stray_quotes_do_not_swallow_the_rows_between(caplog):
    text = 'k\tms\tnote\na\t1\t"cut\na\t900\tok\n\na\t2\tdisk 5"\nb\t3\t"two\nlines"\n'
    for kind in ("tsv", "csv"):
        notes = [row["note"] for row in in_every_split(kind, text).rows]
        assert notes == ['"cut', "ok", 'disk 5"', "two\nlines"]
    assert not caplog.text
    assert len(parse("csv", text.replace("\t", ",")).rows) == 2  # as RFC 4180 has it
    assert "log:2: a quote joins several lines" in caplog.text


@pytest.mark.parametrize("name", ["ip.proto", "protocol"])
def test_a_list_from_tshark_is_not_taken_for_a_decimal_comma(name):
    found = parse("tsv", f"len\t{name}\n66\t6\n70\t17\n98\t1,17\n", names=[name])
    assert "occurrence=f" in found.bad[0]["problem"]
    assert "decimal" not in found.bad[0]["problem"]


@pytest.mark.parametrize("units", [",ms,B", "name,[ms],(bytes)", "-,s,kB/s", ",-,-"])
def test_a_row_of_units_is_skipped(units, caplog):
    found = parse("csv", CLEAN.replace("\n", f"\n{units}\n", 1))
    assert (found.rows, found.tally.noted) == (ROWS, {"row_of_units": 1})
    assert "log:2 looks like a row of units" in caplog.text


@pytest.mark.parametrize("first", ["db,-,-", "db,timeout,", "db,NA,NA", "db,ms,5"])
def test_a_first_record_with_gaps_is_no_row_of_units(first):
    assert len(parse("csv", CLEAN.replace("\n", f"\n{first}\n", 1)).rows) == 3


@pytest.mark.parametrize("ending", ["Total,23.75,2100", '"Grand total:",,2100\n,,\n\n'])
def test_a_last_row_of_totals_is_skipped(ending, caplog):
    found = in_every_split("csv", CLEAN + ending)
    assert (found.rows, found.tally.noted) == (ROWS, {"row_of_totals": 1})
    assert "log:4 looks like a row of totals" in caplog.text
    assert len(parse({"type": "csv", "keep_totals": True}, CLEAN + ending).rows) == 3


def test_total_may_be_an_ordinary_key():
    assert len(in_every_split("csv", "cpu,load\nc0,1\ntotal,1\nc0,2\ntotal,2\n").rows) == 4
    assert parse("csv", "total,n\n1,2\n").rows == [{"total": 1, "n": 2}]


@pytest.mark.parametrize(
    ("start", "later", "number"),
    [("k,v\na,1\n", 'b,"1,869.5"\n', 1869.5), ("k;v\na;1\n", "b;2,5\n", 2.5)],
)
def test_marks_are_found_in_a_later_batch(start, later, number):
    assert parse("csv", start + later, step=len(start)).rows[-1]["v"] == number


def test_marks_between_tabs(caplog):
    for text in ("n\tms\n2,000\t1,869.5\n", "n\tms\n2.000\t1.869,5\n"):
        assert parse("tsv", text).rows == [{"n": 2000, "ms": 1869.5}]
    assert not caplog.text
    parse("tsv", "n\tms\n2.000\t869,5\n")
    assert "the point in 2.000 is read as a decimal mark" in caplog.text
