import asyncio
import subprocess
import sys
import time
import traceback
from contextlib import closing

import pytest

from streampipe.component import Context
from streampipe.errors import ConfigError, NodeError
from streampipe.sources.partitions import source as partitioned
from streampipe.sources.partitions.kafka import Kafka
from tests.kafka_broker import Tansu, broker, mock_broker  # noqa: F401
from tests.live import COUNT, SHORT_WINDOWS, running
from tests.support import COMMAND, SECOND, T0, cli, free_port, json_lines, run_config, write_config

# ruff: noqa: F811
QUICK = {"heartbeat.interval.ms": 200, "reconnect.backoff.max.ms": 200, "fetch.wait.max.ms": 50}


def reading(broker, topic, **options):
    return {
        "type": "kafka",
        "brokers": broker.address,
        "topic": topic,
        "settings": QUICK,
        **options,
    }


def numbered(*span):
    return [{"i": i} for i in range(*span)]


async def read_all(source):
    rows, nodes = await run_config({"sources": {"in": {**source, "stop_at_end": True}}}, "in")
    return sorted(row["i"] for row in rows), nodes["in"]


async def test_every_partition_is_read_to_its_end(broker):
    topic = broker.new_topic(4)
    for start in range(0, 6000, 1000):
        broker.produce(topic, numbered(start, start + 1000), partition=start // 1000 % 3)
    assert (await read_all(reading(broker, topic)))[0] == list(range(6000))
    chosen, _ = await read_all(reading(broker, topic, partitions=[1, 3]))
    assert chosen == [*range(1000, 2000), *range(4000, 5000)]


async def test_a_group_goes_on_where_it_stopped(broker):
    topic = broker.new_topic()
    source = reading(broker, topic, group=topic, partitions=[0])
    broker.produce(topic, numbered(10))
    assert (await read_all(source))[0] == list(range(10))
    broker.produce(topic, numbered(10, 15))
    assert (await read_all(source))[0] == list(range(10, 15))
    assert broker.committed(topic, topic) == [15]


async def test_start_latest_leaves_the_past(mock_broker):
    topic = mock_broker.new_topic()
    mock_broker.produce(topic, numbered(10))
    source = reading(mock_broker, topic, group=topic, partitions=[0], start="latest")
    assert (await read_all(source))[0] == []
    mock_broker.produce(topic, numbered(10, 12))
    assert (await read_all(source))[0] == [10, 11]


async def test_a_bad_message_is_placed_and_harms_no_other(broker, caplog):
    topic = broker.new_topic(2)
    broker.produce(topic, [{"i": 0}, None, b'{"i": ', {"i": 1}], partition=1)
    values, node = await read_all(reading(broker, topic))
    assert values == [0, 1]
    assert (node["in"], node["dropped"]["tombstone"]) == (4, 1)
    assert f"topic {topic}, partition 1, offset 2" in caplog.text
    with pytest.raises(NodeError, match="partition 1, offset 2"):
        await read_all(reading(broker, topic, on_error="fail"))


@pytest.mark.parametrize("stop_at_end", [False, True])
async def test_a_lagging_partition_is_not_made_late(broker, stop_at_end):
    topic = broker.new_topic(3)
    broker.produce(topic, [{"ts": T0 + i * SECOND} for i in range(100)], partition=0)
    for start in range(0, 20_000, 2000):
        dense = [{"ts": T0 + i * SECOND // 200} for i in range(start, start + 2000)]
        broker.produce(topic, dense, partition=1)
    small_fetches = {**QUICK, "max.partition.fetch.bytes": 20_000}
    source = reading(broker, topic, settings=small_fetches, stop_at_end=stop_at_end)
    async with running(source, {**COUNT, "window": "10s"}) as run:
        await run.has(9)  # the empty partition holds nothing open
        await run.until(lambda: run.node["out"] == 20_100)
    assert run.column("n") == [2010] * 10


async def test_one_event_then_silence_closes_its_window(broker):
    topic = broker.new_topic(3)
    async with running(reading(broker, topic), SHORT_WINDOWS) as run:
        broker.produce(topic, numbered(1), partition=2)
        await run.has_window_soon()


async def test_lag_is_what_the_broker_has_beyond_what_was_read(mock_broker):
    topic = mock_broker.new_topic()
    mock_broker.produce(topic, numbered(40_000), partition=2)
    source = Kafka(brokers=mock_broker.address, topic=topic).build(Context())
    await source.open()
    read, lags = 0, []
    with closing(source.readings()) as readings:
        while read < 40_000:
            if read := read + len(next(readings).batch):
                lags.append(source.gauges()["lag"])
                assert source.gauges()["lag_by_partition"]["2"] == lags[-1] == 40_000 - read
    await source.close()
    assert lags[0] > 0


@pytest.mark.parametrize("strategy", ["range", "cooperative-sticky"])
async def test_a_rebalance_loses_and_repeats_nothing(broker, strategy, monkeypatch):
    monkeypatch.setattr(partitioned, "COMMIT_SECONDS", 3600)  # so that only the handover commits
    topic = broker.new_topic(4)
    settings = {**QUICK, "partition.assignment.strategy": strategy, "session.timeout.ms": 2000}
    source = reading(broker, topic, group=topic, settings=settings)
    sent = 0

    def send_to_all():
        nonlocal sent
        for partition in range(4):
            broker.produce(topic, numbered(sent, sent + 50), partition)
            sent += 50

    def owned(run):
        return run.node["gauges"]["partitions"]

    async with running(source) as first:
        send_to_all()
        await first.has(sent)
        async with running(source) as second:
            await second.until(lambda: owned(first) == owned(second) == 2)
            send_to_all()
            await second.until(lambda: len(first.rows) + len(second.rows) >= sent)
        send_to_all()
        await first.until(lambda: len(first.rows) + len(second.rows) >= sent)
    assert len(second.rows) == 100
    assert sorted(first.column("i") + second.column("i")) == list(range(sent))


async def test_a_broker_that_goes_away_is_named_and_waited_for(caplog):
    with Tansu(relayed=True) as flaky:
        topic = flaky.new_topic()
        async with running(reading(flaky, topic)) as run:
            flaky.produce(topic, numbered(100))
            await run.has(100)
            flaky.relay.cut()
            await run.until(lambda: flaky.address in caplog.text)
            flaky.relay.mend()
            flaky.produce(topic, numbered(100, 200))
            await run.has(200)
    assert run.column("i") == list(range(200))


async def test_a_run_stops_although_its_broker_has_died(caplog, monkeypatch):
    monkeypatch.setattr(sys.modules["streampipe.sources.partitions.kafka"], "_CLOSE_SECONDS", 0.3)
    with Tansu() as doomed:
        topic = doomed.new_topic()
        async with running(reading(doomed, topic, group="g", partitions=[0])) as run:
            doomed.produce(topic, numbered(5))
            await run.has(5)
            doomed.kill()
            await run.until(lambda: doomed.address in caplog.text)
    assert "commit" in caplog.text


async def test_offsets_are_committed_regularly_without_checkpoints(broker, monkeypatch):
    monkeypatch.setattr(partitioned, "COMMIT_SECONDS", 0.1)
    topic = broker.new_topic()
    broker.produce(topic, numbered(7))
    async with running(reading(broker, topic, group=topic, partitions=[0])) as run:
        await run.until(lambda: broker.committed(topic, topic) == [7])


async def test_offsets_wait_for_their_checkpoint_which_then_wins(broker, monkeypatch, tmp_path):
    monkeypatch.setattr(partitioned, "COMMIT_SECONDS", 0.01)
    topic = broker.new_topic()
    source = reading(broker, topic, group=topic, partitions=[0])
    checkpoint = {"path": tmp_path, "every": "1h"}
    broker.produce(topic, numbered(7))
    async with running(source, checkpoint=checkpoint) as run:
        await run.has(7)
        await asyncio.sleep(0.3)
        assert broker.committed(topic, topic) == [None]
    assert broker.committed(topic, topic) == [7]
    broker.produce(topic, numbered(7, 10))
    assert (await read_all(source))[0] == [7, 8, 9]  # this moves the group past the checkpoint
    async with running(source, checkpoint=checkpoint) as run:
        await run.has(3)
    assert run.column("i") == [7, 8, 9]


def test_a_killed_run_resumes_with_no_loss_or_repeat(broker, tmp_path):
    topic, out = broker.new_topic(3), tmp_path / "out.jsonl"
    config = {
        "sources": {"in": reading(broker, topic, group=topic, partitions=[0, 1, 2])},
        "sinks": {"out": {"type": "jsonl", "input": "in", "path": out}},
        "checkpoint": {"path": tmp_path / "state", "every": "500ms"},
    }
    sent = 0

    def feed_until(condition):
        nonlocal sent
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline
            broker.produce(topic, numbered(sent, sent + 100), sent // 100 % 3)
            sent += 100
            time.sleep(0.02)

    def committed():
        return sum(offset or 0 for offset in broker.committed(topic, topic, 3))

    def written():
        return out.read_bytes().count(b"\n")

    command = [*COMMAND, "run", write_config(tmp_path, config)]
    for _ in range(2):
        with subprocess.Popen(command) as process:
            try:
                before = committed()
                feed_until(lambda: committed() > before)  # noqa: B023
                feed_until(lambda: written() > committed())  # output that no checkpoint covers
            finally:
                process.kill()
    broker.produce(topic, numbered(sent, sent + 1))
    with subprocess.Popen(command) as process:
        try:
            deadline = time.monotonic() + 60
            while committed() <= sent and time.monotonic() < deadline:
                time.sleep(0.1)
        finally:
            process.terminate()
    assert sorted(row["i"] for row in json_lines(out.read_text())) == list(range(sent + 1))


async def test_a_missing_topic_or_partition_is_named(broker):
    topic = broker.new_topic(2)
    with pytest.raises(NodeError, match=f'no topic "{topic}x" at .*Did you mean "{topic}"'):
        await read_all(reading(broker, topic + "x"))
    with pytest.raises(ConfigError, match="no partition 2: it has 2"):
        await read_all(reading(broker, topic, partitions=[2]))


def test_an_unreachable_broker_is_named_and_no_secret_is(tmp_path):
    pytest.importorskip("confluent_kafka")
    address = f"127.0.0.1:{free_port()}"
    settings = {"security.protocol": "SASL_PLAINTEXT", "sasl.mechanism": "PLAIN"}
    settings |= {"sasl.username": "monitor", "sasl.password": "hunter2"}
    source = {"type": "kafka", "brokers": address, "topic": "t", "settings": settings}
    config = {
        "sources": {"in": {**source, "timeout": "500ms"}},
        "sinks": {"out": {"type": "jsonl", "input": "in"}},
    }
    done = cli("run", write_config(tmp_path, config))
    assert done.returncode == 1
    assert f"cannot reach a Kafka broker at {address}" in done.stderr
    assert "Connection refused" in done.stderr
    assert "hunter2" not in done.stderr + repr(Kafka(brokers=address, topic="t", settings=settings))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"settings": "sasl.password=hunter2"}, "give a mapping"),
        ({"settings": {"sasl.pasword": "hunter2"}}, "No such configuration property"),
        ({"settings": {"sasl.jaas.config": "password=hunter2"}}, "JAAS"),
        ({"settings": {"ssl.key.pem": "hunter2", "security.protocol": "ssl"}}, "ssl.key.pem"),
        ({"settings": {"enable.auto.commit": True}}, "cannot be set here"),
        ({"brokers": "monitor:hunter2@127.0.0.1:1"}, "HOST:PORT"),
    ],
)
async def test_mistakes_in_settings_keep_secrets(options, expected):
    pytest.importorskip("confluent_kafka")
    source = {"type": "kafka", "brokers": f"127.0.0.1:{free_port()}", "topic": "t", **options}
    with pytest.raises(ConfigError, match=expected) as caught:
        await read_all(source)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


async def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "confluent_kafka", None)
    with pytest.raises(NodeError, match=r"\[kafka\] extra"):
        await read_all({"type": "kafka", "brokers": "127.0.0.1:1", "topic": "t"})
