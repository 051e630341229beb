import asyncio

import pytest

from streampipe import Pipeline, sinks, sources

RECORDS = 300_000


def pipeline():
    config = {"sources": {"wire": {"type": "traffic", "packets": RECORDS}}}
    made = Pipeline.from_dict(config).add_sink("out", sinks.callback(len), input="wire")
    return made, made.run


def written_stream():
    made = sources.traffic(packets=RECORDS)
    return made, lambda: made.into(sinks.callback(len))


def iterated_stream():
    made = sources.traffic(packets=RECORDS)

    async def run():
        async with made.stream() as batches:
            async for _ in batches:
                pass
        return made.report()

    return made, run


@pytest.fixture(params=[pipeline, written_stream, iterated_stream])
def runnable(request):
    return request.param()


@pytest.mark.parametrize("wrap", [lambda run: run, lambda run: asyncio.wait_for(run, 60)])
async def test_a_stop_just_after_create_task_stops_each_run(runnable, wrap):
    subject, run = runnable
    for _ in range(3):
        task = asyncio.create_task(wrap(run()))
        subject.stop()
        assert (await task)["interrupted"]
    assert not (await run())["interrupted"]


@pytest.mark.parametrize("wrap", [lambda run: run, asyncio.create_task])
async def test_a_stop_after_the_end_spares_the_next_run(runnable, wrap):
    subject, run = runnable
    await run()
    subject.stop()
    assert not (await wrap(run()))["interrupted"]


async def test_a_stop_before_the_first_batch_is_asked_for():
    endless = sources.traffic(packets=10**12)
    for _ in range(2):
        async with endless.stream() as batches:
            endless.stop()
            async for _ in batches:
                pass
        assert endless.report()["interrupted"]
