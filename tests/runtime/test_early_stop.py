import asyncio

import pytest

from streampipe import Pipeline, sinks

RECORDS = 300_000


def pipeline():
    config = {"sources": {"wire": {"type": "traffic", "packets": RECORDS}}}
    made = Pipeline.from_dict(config).add_sink("out", sinks.callback(len), input="wire")
    return made, made.run


@pytest.fixture(params=[pipeline])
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
