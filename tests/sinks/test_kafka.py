import json
from collections import defaultdict

import pytest

from streampipe import Pipeline
from streampipe.errors import NodeError
from tests.kafka_broker import Tansu, broker  # noqa: F401
from tests.support import assert_balanced, free_port

# ruff: noqa: F811


async def send(items, **sink):
    config = {
        "sources": {"in": {"type": "records", "items": items}},
        "sinks": {"out": {"type": "kafka", "input": "in", **sink}},
    }
    report = await Pipeline.from_dict(config).run()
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


async def test_an_oversized_record_stops_the_run(broker):
    with pytest.raises(NodeError, match="too large"):
        await send([{"text": "x" * 2_000_000}], brokers=broker.address, topic=broker.new_topic())


async def test_an_unreachable_broker_is_named():
    pytest.importorskip("confluent_kafka")
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(NodeError, match=f"cannot reach a Kafka broker at {address}"):
        await send([], brokers=address, topic="t", timeout="300ms")
