import asyncio
import json
from collections import defaultdict

import pytest

from streampipe import Pipeline
from streampipe.errors import NodeError
from tests.kafka_broker import MockCluster, Tansu, broker  # noqa: F401
from tests.support import assert_balanced, free_port, until

# ruff: noqa: F811


def sending(items, **sink):
    config = {
        "sources": {"in": {"type": "records", "items": items}},
        "sinks": {"out": {"type": "kafka", "input": "in", **sink}},
    }
    return Pipeline.from_dict(config)


async def send(items, **sink):
    report = await sending(items, **sink).run()
    assert_balanced(report)
    return report["nodes"]["out"]


async def test_every_record_arrives_in_order_for_its_key(broker):
    topic = broker.new_topic(3)
    records = [{"host": f"h{i % 10}", "i": i} for i in range(5000)]
    small_queue = {"queue.buffering.max.messages": 500}
    node = await send(
        records, brokers=broker.address, topic=topic, key="host", settings=small_queue
    )
    assert node["out"] == 5000
    by_key, partitions = defaultdict(list), set()
    for message in broker.consume(topic, 5000, partitions=3):
        by_key[message.key().decode()].append(json.loads(message.value()))
        partitions.add((message.key(), message.partition()))
    assert by_key == {f"h{k}": records[k::10] for k in range(10)}
    assert len(partitions) == 10
    assert len({partition for _, partition in partitions}) > 1


async def test_a_message_that_cannot_be_delivered_stops_the_run():
    with Tansu() as doomed:
        topic = doomed.new_topic()

        def records():
            doomed.kill()
            yield {"i": 0}

        settings = {"message.timeout.ms": 300}
        with pytest.raises(NodeError, match=f"{doomed.address}: a message was not delivered"):
            await send(records(), brokers=doomed.address, topic=topic, settings=settings)


async def test_an_oversized_record_is_counted_and_harms_no_other(broker, caplog):
    topic = broker.new_topic()
    texts = ["before", "x" * 2_000_000, "after"]
    node = await send([{"text": text} for text in texts], brokers=broker.address, topic=topic)
    assert (node["out"], node["dropped"]) == (2, {"too_large": 1})
    assert [json.loads(each.value())["text"] for each in broker.consume(topic, 2)] == texts[::2]
    assert "at 2,000,011 bytes it is too large" in caplog.text


@pytest.mark.parametrize(("refusals", "kept"), [(1, [0, 1, 2]), (2, [1, 2])])
async def test_a_batch_that_the_broker_finds_too_large_is_sent_one_by_one(refusals, kept):
    with MockCluster() as mock:
        topic = mock.new_topic()
        mock.fail("Produce", "MSG_SIZE_TOO_LARGE", refusals)
        records = [{"host": "a", "i": i} for i in range(3)]
        one_batch = {"linger.ms": 10_000}
        node = await send(
            records, brokers=mock.address, topic=topic, key="host", settings=one_batch
        )
        arrived = mock.consume(topic, len(kept), mock.PARTITIONS)
    assert [json.loads(each.value())["i"] for each in arrived] == kept
    assert (node["out"], node["dropped"].get("too_large", 0)) == (len(kept), 3 - len(kept))


@pytest.mark.parametrize("error", ["REQUEST_TIMED_OUT", "NOT_LEADER_FOR_PARTITION", "_TRANSPORT"])
async def test_a_passing_fault_loses_and_repeats_nothing(error):
    with MockCluster() as mock:
        topic = mock.new_topic()
        mock.fail("Produce", error, 2)
        await send([{"i": i} for i in range(100)], brokers=mock.address, topic=topic)
        arrived = mock.consume(topic, 100, mock.PARTITIONS)
    assert sorted(json.loads(each.value())["i"] for each in arrived) == list(range(100))


async def test_a_refusal_stops_the_run_and_is_named():
    with MockCluster() as mock:
        mock.fail("Produce", "TOPIC_AUTHORIZATION_FAILED")
        with pytest.raises(NodeError, match="Topic authorization failed"):
            await send([{"i": 0}], brokers=mock.address, topic=mock.new_topic())


async def test_an_idle_sink_notices_a_message_that_times_out():
    async def one_then_silence():
        mock.set_down()
        yield {"i": 0}
        await asyncio.Event().wait()

    with MockCluster() as mock:
        sink = {"brokers": mock.address, "topic": mock.new_topic()}
        with pytest.raises(NodeError, match=r"a message was not delivered: .*timed out"):
            async with asyncio.timeout(60):
                await send(one_then_silence(), **sink, settings={"message.timeout.ms": 1000})


async def test_a_sink_says_that_its_brokers_are_away_and_delivers_when_they_are_back():
    def problem():
        return pipeline.report()["nodes"]["out"]["problem"]

    async def across_an_outage():
        mock.set_down()
        yield {"i": 0}
        await until(lambda: "no broker answers" in (problem() or ""))
        mock.set_up()
        await until(lambda: not problem())

    with MockCluster() as mock:
        topic = mock.new_topic()
        pipeline = sending(across_an_outage(), brokers=mock.address, topic=topic)
        await pipeline.run()
        assert len(mock.consume(topic, 1, mock.PARTITIONS)) == 1


async def test_an_unreachable_broker_is_named():
    pytest.importorskip("confluent_kafka")
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(NodeError, match=f"cannot reach a Kafka broker at {address}"):
        await send([], brokers=address, topic="t", timeout="300ms")
