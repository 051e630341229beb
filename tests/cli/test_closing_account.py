import gzip
import json

import pytest

from streampipe import Pipeline, StreampipeError
from streampipe.cli.closing_account import check_loss, print_account
from streampipe.runtime.loss import loss_of
from tests.service import COUNT
from tests.support import T0, cli, json_lines, pcap_bytes, udp_frame, write_config

SUM = {"type": "aggregate", "input": "log", "metrics": {"v": {"type": "sum", "field": "v"}}}
WINDOWS = {"type": "aggregate", "input": "log", "window": "10s", "metrics": COUNT}
GOOD, BAD = '{"ts": 1767607200, "v": 1}\n', "{oops\n"


def reading(folder, text, **operators):
    (folder / "log.jsonl").write_text(text)
    log = {"type": "file", "path": str(folder / "log.jsonl"), "format": "jsonl"}
    outputs = {f"{name}-out": {"type": "jsonl", "input": name} for name in operators}
    return {"sources": {"log": log}, "operators": operators, "sinks": outputs}


async def nodes_of(config):
    return (await Pipeline.from_dict(config).run())["nodes"]


@pytest.mark.parametrize(
    ("line", "operator", "reason"),
    [
        (BAD, SUM, "malformed"),
        ('{"v": "many"}\n', SUM, "wrong_type"),
        ('{"v": 1}\n', WINDOWS, "no_time"),
    ],
)
def test_a_run_that_could_use_no_record_fails(tmp_path, line, operator, reason):
    done = cli("run", "-q", write_config(tmp_path, reading(tmp_path, line * 3, it=operator)))
    last = done.stderr.splitlines()[-1]
    assert done.returncode == 1
    assert last.startswith("error: none of the records could be used")
    assert f"({reason})" in last


@pytest.mark.parametrize(("most", "code"), [("0.05", 0), ("4%", 1), ("2", 2), ("nan", 2)])
def test_max_loss_leaves_out_what_a_filter_rejects(tmp_path, most, code):
    none = {"type": "filter", "input": "log", "where": "v > 1"}
    config = write_config(tmp_path, reading(tmp_path, GOOD * 95 + BAD * 5, none=none))
    assert cli("run", config, "--max-loss", most).returncode == code


async def test_runs_that_are_not_failures(tmp_path):
    everything = {"type": "filter", "input": "log", "where": "v > 0"}
    check_loss(await nodes_of(reading(tmp_path, "", it=SUM)), 0)
    one_branch = await nodes_of(reading(tmp_path, '{"v": 1}\n', a=WINDOWS, b=everything))
    check_loss(one_branch)
    with pytest.raises(StreampipeError, match="100% of the records were lost: a dropped 1 "):
        check_loss(one_branch, 0.5)


async def test_other_traffic_is_no_loss(tmp_path, capsys):
    (tmp_path / "a.pcap").write_bytes(pcap_bytes([(T0, udp_frame(dst_port=9))] * 9))
    config = {
        "sources": {"wire": {"type": "pcap", "path": tmp_path / "a.pcap"}},
        "operators": {kind: {"type": kind, "input": "wire"} for kind in ("dns", "tcp_rtt")},
    }
    nodes = await nodes_of(config)
    assert (loss_of(nodes), nodes["dns"]["dropped"], nodes["dns"]["lost"]) == (
        None,
        {"filtered": 9},
        {},
    )
    print_account({"nodes": nodes})
    assert "dropped" not in capsys.readouterr().err


async def test_losses_add_up_along_a_path_but_not_across_branches(tmp_path):
    text = GOOD * 6 + BAD + '{"v": 1}\n' * 3
    loss = loss_of(await nodes_of(reading(tmp_path, text, a=WINDOWS, b=WINDOWS)))
    assert (loss.share, loss.reason, loss.is_total) == (pytest.approx(0.4), "no_time", False)


async def test_a_lost_result_counts_for_its_records(tmp_path):
    text = "".join(f'{{"ts": {1767607200 + second}}}\n' for second in range(40))
    nodes = await nodes_of(reading(tmp_path, text, stats=WINDOWS))
    nodes["stats-out"] |= {"out": 3, "dropped": {"queue_full": 1}}
    assert loss_of(nodes).share == 0.25


async def test_the_account_starts_with_the_cause_and_a_cure_that_works(tmp_path, capsys):
    async def account(lateness, text):
        stats = WINDOWS | {"window": {"size": "10s", "lateness": lateness}}
        print_account({"nodes": await nodes_of(reading(tmp_path, text, stats=stats))})
        return capsys.readouterr().err.splitlines()[0]

    text = "".join(f'{{"ts": {1767607200 + n - 30 * (n % 10 == 9)}}}\n' for n in range(30, 230))
    first = await account(0, text)
    assert first.startswith("10% of the records were lost: stats dropped 20 that came after")
    cure = first.partition("lateness to ")[2].split()[0]
    assert (await account(cure, text)).startswith("node")
    assert (await account(0, GOOD * 100 + BAD)).startswith("node")


def test_summary_and_quantile_say_what_was_lost(tmp_path):
    (log := tmp_path / "log.jsonl").write_text(GOOD * 9 + BAD)
    said = "10% of the records were lost: input dropped 1 that could not be parsed"
    assert cli("summary", log).stdout.startswith(said)
    assert cli("quantile", log, "--field", "v").stderr.splitlines()[-2].startswith(said)


def test_summary_and_quantile_say_that_a_file_is_cut(tmp_path):
    packed = gzip.compress("".join(f'{{"v": {n * 7919}}}\n' for n in range(20_000)).encode())
    (log := tmp_path / "log.jsonl.gz").write_bytes(packed[: len(packed) // 2])
    assert json.loads(cli("summary", log, "--json").stdout)["partial"]
    assert "a file is cut short" in cli("summary", log).stdout
    for more in ([], ["--exact"]):
        assert json_lines(cli("quantile", log, "--field", "v", "--json", *more).stdout)[0][
            "partial"
        ]
