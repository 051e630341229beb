import os

import numpy as np
import pytest

from tests.selection.streams import truth
from tests.support import ROOT, cli, json_lines, pcap_header

QS = [0.07, 0.5, 0.999]
ASK = ["--field", "length", "--json", *(word for q in QS for word in ("-q", q))]


def capture(path, lengths):
    """Packets that were cut to nothing, so that only their lengths remain."""
    records = np.zeros((len(lengths), 4), "<u4")
    records[:, 0], records[:, 3] = 1_700_000_000, lengths
    path.write_bytes(pcap_header() + records.tobytes())
    return path


@pytest.fixture(scope="module")
def lengths():
    return np.sort(np.random.default_rng(0).integers(1, 200_000, 1_100_000))


@pytest.fixture(scope="module")
def large(tmp_path_factory, lengths):
    return capture(tmp_path_factory.mktemp("quantile") / "large.pcap", lengths)


@pytest.mark.parametrize(
    ("method", "most_passes"),
    [
        ([], 2),
        (["--method", "greenwald_khanna", "--passes", 3], 3),
        (["--method", "random_order"], 9),
    ],
)
def test_exact_on_sorted_input(large, lengths, method, most_passes):
    done = cli("quantile", large, *ASK, "--exact", *method)
    found = json_lines(done.stdout)
    passes = found[0]["passes"]
    assert found == [
        {"q": q, **dict.fromkeys(("value", "lower", "upper"), truth(lengths, q))}
        | {"rank_error": 0, "passes": passes}
        for q in QS
    ]
    assert 2 <= passes <= most_passes
    assert done.stderr == f"1,100,000 values in {passes} passes\n"


def test_one_pass_reads_stdin_and_gives_bounds(large, lengths):
    with large.open("rb") as file:
        found = json_lines(cli("quantile", "-", *ASK, stdin=file).stdout)
    assert [entry["q"] for entry in found] == QS
    for entry in found:
        assert list(entry) == ["q", "value", "lower", "upper", "rank_error", "passes"]
        assert entry["lower"] <= truth(lengths, entry["q"]) <= entry["upper"]


def test_a_method_that_fails_says_so(large):
    done = cli("quantile", large, "--field", "length", "--method", "munro_paterson")
    assert (done.returncode, "failed" in done.stdout) == (1, True)


def test_several_files_and_plain_text(tmp_path):
    files = capture(tmp_path / "a.pcap", [1000] * 26), capture(tmp_path / "b.pcap", [3000] * 11)
    done = cli("quantile", *files, "--field", "length", "-q", 0.9, "--exact")
    assert done.stdout == "p90  3000\n"


def test_missing_values_are_counted(tmp_path):
    done = cli(
        "quantile", capture(tmp_path / "a.pcap", [60]), "--field", "ttl", "--exact", "--json"
    )
    assert json_lines(done.stdout)[0]["value"] is None
    assert "0 values in 1 pass, 1 missing" in done.stderr


def test_a_warning_is_given_once_however_many_passes(tmp_path):
    path = capture(tmp_path / "cut.pcap", range(1, 9000))
    path.write_bytes(path.read_bytes()[:-4])
    done = cli("quantile", path, *ASK, "--exact", "--method", "greenwald_khanna")
    assert (json_lines(done.stdout)[0]["passes"], done.stderr.count("warning:")) == (2, 1)


@pytest.mark.parametrize("name", ["-", "fifo"])
def test_exact_refuses_what_cannot_be_replayed(tmp_path, name):
    os.mkfifo(tmp_path / "fifo")
    done = cli("quantile", name if name == "-" else tmp_path / name, *ASK, "--exact", input="")
    assert (done.returncode, done.stdout) == (2, "")
    assert "cannot be replayed" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        (["--field", "lenght", "--exact"], 'Did you mean "length"'),
        (["--field", "src"], "holds addresses"),
        (["--field", "length", "-q", 99], "write 0.99"),
        (["--field", "length", "--passes", 3], "--passes goes with"),
    ],
)
def test_a_bad_call(large, arguments, problem):
    done = cli("quantile", large, *arguments)
    assert (done.returncode, problem in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize("exact", [[], ["--exact"]])
def test_logs_and_plain_numbers(tmp_path, exact):
    (tmp_path / "numbers.txt").write_text("3\n1\n2\n")
    (tmp_path / "log.csv").write_text("host,latency\na,1.5\nb,\nc,3\n")
    assert cli("quantile", tmp_path / "numbers.txt", *exact).stdout == "p50  2\n"
    done = cli("quantile", tmp_path / "log.csv", "--field", "latency", *exact)
    assert (done.stdout, done.stderr) == ("p50  1.5\n", "2 values in 1 pass, 1 missing\n")
    done = cli("quantile", tmp_path / "log.csv", "--field", "latncy", *exact)
    assert (done.returncode, 'Did you mean "latency"' in done.stderr) == (2, True)


def test_by_key(tmp_path):
    random = np.random.default_rng(0)
    hosts, times = random.choice(["b", "a\x1b[2J", ""], 900), random.integers(1000, size=900)
    rows = "".join(f"{host},{ms}\n" for host, ms in zip(hosts, times, strict=True))
    (file := tmp_path / "log.csv").write_text(f"value,ms\n{rows}")
    ask = ["quantile", file, "--field", "ms", "-q", 0.9, "--by"]
    found = [
        (row["by"]["value"], row["value"])
        for row in json_lines(cli(*ask, "value", "--json").stdout)
    ]
    p90 = {
        host: np.quantile(times[hosts == host], 0.9, method="inverted_cdf") for host in set(hosts)
    }
    assert found == [(host or None, p90[host]) for host in ("a\x1b[2J", "b", "")]
    shown = cli(*ask, "value").stdout
    assert f"b  p90  {p90['b']}\n" in shown
    assert "\x1b" not in shown
    misspelt = cli(*ask, "valeu")
    assert (misspelt.returncode, misspelt.stdout) == (2, "")
    assert '--by: no record has a value for "valeu". Did you mean "value"?' in misspelt.stderr


def test_options_of_the_source(tmp_path):
    (file := tmp_path / "log.csv").write_bytes("ignored;1\ndélai;n\n1,250;1\n".encode("cp1252"))
    settings = ["format.decimal=,", "encoding=cp1252", "format=csv", "format.skip=1"]
    done = cli("quantile", file, "--field", "délai", *(f"--set={each}" for each in settings))
    assert done.stdout == "p50  1.25\n"


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ("encodng=cp1252", 'Did you mean "encoding"'),
        ("encoding=klingon", '--set encoding: "klingon" is not an encoding'),
        ("format.decimal=,", "--set format=csv"),
        ("path=other.csv", "cannot change the path"),
        ("encoding", "write OPTION=VALUE"),
    ],
)
def test_a_wrong_option_of_the_source(tmp_path, setting, expected):
    (file := tmp_path / "log.csv").write_text("value\n1\n")
    done = cli("quantile", file, "--set", setting)
    assert done.returncode == 2
    assert expected in done.stderr


def test_a_field_of_text_is_a_mistake(tmp_path):
    (file := tmp_path / "log.csv").write_text("host,ms\na,1\n")
    done = cli("quantile", file, "--field", "host")
    assert (done.returncode, done.stdout) == (2, "")
    assert 'none of the values of "host" is read as a number' in done.stderr


def test_a_locale_that_lacks_a_letter(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    (file := tmp_path / "log.csv").write_text("host,value\ncafé,1\n")
    assert cli("quantile", file, "--by", "host").stdout == "caf\\xe9  p50  1\n"
    [answer] = json_lines(cli("quantile", file, "--by", "host", "--json").stdout)
    assert answer["by"] == {"host": "café"}
    assert "`-> " in cli("graph", ROOT / "configs/demo.yaml").stdout
