"""With each fault of a broker, a run recovers with every record or fails and names the cause."""

import asyncio
import subprocess

import pytest

from streampipe.errors import NodeError
from streampipe.sources.partitions import kafka, stalls
from tests.kafka_broker import MockCluster
from tests.live import running
from tests.sources.test_kafka import QUICK, numbered, read_all, reading
from tests.support import COMMAND, write_config

EVERY_RECORD = list(range(40))
LEADERLESS = "there is no leader for partition 1"


@pytest.fixture
def mock(monkeypatch):
    """Its `topic` has ten records in each partition."""
    monkeypatch.setattr(kafka, "_ATTEMPT_SECONDS", 0.5)
    monkeypatch.setattr(stalls, "_SOON_SECONDS", 0.1)
    monkeypatch.setattr(stalls, "_ROUTINE_SECONDS", 0.3)
    with MockCluster() as cluster:
        cluster.topic = cluster.new_topic()
        for partition in range(cluster.PARTITIONS):
            cluster.produce(cluster.topic, numbered(partition * 10, partition * 10 + 10), partition)
        yield cluster


def source(mock, **options):
    return reading(mock, mock.topic, **options)


@pytest.mark.parametrize(
    ("request_", "error"),
    [
        ("Fetch", "REQUEST_TIMED_OUT"),
        ("Fetch", "NOT_LEADER_FOR_PARTITION"),
        ("Fetch", "_TRANSPORT"),
        ("ListOffsets", "UNKNOWN"),
        ("FindCoordinator", "COORDINATOR_NOT_AVAILABLE"),
        ("OffsetFetch", "NOT_COORDINATOR"),
        ("OffsetFetch", "UNKNOWN"),
        ("OffsetCommit", "REQUEST_TIMED_OUT"),
    ],
)
async def test_a_passing_fault_loses_and_repeats_nothing(mock, request_, error):
    mock.fail(request_, error, 2)
    assert (await read_all(source(mock, group="g", timeout="60s")))[0] == EVERY_RECORD


@pytest.mark.parametrize(
    ("request_", "error", "cause"),
    [
        ("Fetch", "NOT_LEADER_FOR_PARTITION", "give nothing of partitions 0, 1, 2, 3"),
        ("Fetch", "TOPIC_AUTHORIZATION_FAILED", "Topic authorization failed"),
        ("ListOffsets", "UNKNOWN", "give nothing of .*Unknown broker error"),
        ("FindCoordinator", "GROUP_AUTHORIZATION_FAILED", "Group authorization failed"),
        ("JoinGroup", "INVALID_SESSION_TIMEOUT", "not handed out .*Invalid session timeout"),
        ("OffsetFetch", "REQUEST_TIMED_OUT", "cannot find where to start: .*imed out"),
    ],
)
async def test_a_lasting_fault_is_named(mock, monkeypatch, request_, error, cause):
    monkeypatch.setattr(stalls, "PATIENCE_SECONDS", 1)
    mock.fail(request_, error, 10_000)
    with pytest.raises(NodeError, match=f"topic {mock.topic} at {mock.address}: .*{cause}"):
        await read_all(source(mock, group="g", timeout="1s"))


@pytest.mark.parametrize("strategy", ["range", "cooperative-sticky"])
async def test_offsets_that_time_out_in_an_assignment_are_asked_for_again(mock, caplog, strategy):
    await read_all(source(mock, group="g", partitions=[0]))
    mock.fail("OffsetFetch", "REQUEST_TIMED_OUT", 10_000)
    settings = {**QUICK, "partition.assignment.strategy": strategy}
    async with running(source(mock, group="g", settings=settings)) as run:
        await run.until(lambda: "cannot find where to start" in caplog.text)
        mock.mend("OffsetFetch")
        await run.has(30)
    assert sorted(run.column("i")) == EVERY_RECORD[10:]


async def test_a_run_stops_while_its_offsets_time_out(mock, caplog):
    mock.fail("OffsetFetch", "REQUEST_TIMED_OUT", 10_000)
    async with running(source(mock, group="g")) as run:
        await run.until(lambda: "cannot find where to start" in caplog.text)
    assert not run.rows
    assert "did not stop" not in caplog.text
    mock.mend("OffsetFetch")
    assert mock.committed(mock.topic, "g", 4) == [None] * 4


async def test_with_no_group_no_rights_on_a_group_are_needed(mock, caplog):
    mock.fail("FindCoordinator", "GROUP_AUTHORIZATION_FAILED", 10_000)
    assert (await read_all(source(mock)))[0] == EVERY_RECORD
    assert "authorization" not in caplog.text


async def test_a_failure_to_find_the_end_does_not_start_from_the_beginning(mock):
    mock.fail("ListOffsets", "UNKNOWN")
    async with running(source(mock, start="latest", partitions=[0])) as run:
        mock.produce(mock.topic, numbered(40, 41))
        await run.has(1)
    assert run.column("i") == [40]


@pytest.mark.parametrize("stop_at_end", [False, True])
async def test_a_partition_with_no_leader_is_named_and_waited_for(mock, caplog, stop_at_end):
    mock.set_leader(mock.topic, 1, None)
    async with running(source(mock, stop_at_end=stop_at_end, timeout="60s")) as run:
        await run.until(lambda: LEADERLESS in caplog.text)
        mock.set_leader(mock.topic, 1, 1)
        await run.has(40)
    assert sorted(run.column("i")) == EVERY_RECORD


async def test_a_leader_that_is_lost_after_the_end_was_reached_is_named(mock, caplog):
    mock.use_old_fetches()
    async with running(source(mock)) as run:
        await run.has(40)
        mock.set_leader(mock.topic, 1, None)
        await run.until(lambda: LEADERLESS in caplog.text)
        assert run.node["problem"] == LEADERLESS
        mock.set_leader(mock.topic, 1, 1)
        await run.until(lambda: "can be read again" in caplog.text)
        assert run.node["problem"] is None


async def test_a_partition_that_stays_without_a_leader_fails_the_run(mock):
    mock.set_leader(mock.topic, 1, None)
    with pytest.raises(NodeError, match=f"timeout of 1 s: {LEADERLESS}"):
        await read_all(source(mock, timeout="1s"))


def test_a_stop_is_not_clean_while_a_partition_cannot_be_read_to_its_end(mock, tmp_path):
    mock.set_leader(mock.topic, 1, None)
    config = {
        "sources": {"in": source(mock, stop_at_end=True, timeout="10m")},
        "sinks": {"out": {"type": "jsonl", "input": "in", "path": tmp_path / "out.jsonl"}},
    }
    command = [*COMMAND, "run", write_config(tmp_path, config)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any(LEADERLESS in line for line in process.stderr)
            process.terminate()
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 1
    assert f"stopped before the end: {LEADERLESS}" in errors
    assert "Traceback" not in errors


async def test_a_live_topic_outlasts_an_outage_longer_than_its_timeout(mock, caplog):
    async with running(source(mock, group="g", timeout="1s")) as run:
        await run.has(40)
        mock.set_down()
        await run.until(lambda: "no broker answers" in caplog.text)
        await asyncio.sleep(1)
        mock.set_up()
        mock.produce(mock.topic, numbered(40, 50))
        await run.has(50)
    assert sorted(run.column("i")) == list(range(50))
