"""What the tests of a long-running pipeline share: one fed by hand, and one in a process."""

import asyncio
import json
import signal
import socket
import subprocess
import time
import urllib.error
import urllib.request
from contextlib import asynccontextmanager, contextmanager

from streampipe import Pipeline, sinks
from streampipe.transport.endpoints import host_and_port
from tests.support import COMMAND, SECOND, T0, assert_balanced, free_port, until

COUNT = {"n": {"type": "count"}}


class Monitor:
    """A pipeline whose source "wire" is UDP. Edit `config`, and then `reload`."""

    def __init__(self, config, watched):
        port = free_port(socket.SOCK_DGRAM)
        self.config = {"sources": {"wire": {"type": "udp", "listen": port}}, "sinks": {}, **config}
        self.rows = {name: [] for name in watched}
        self.pipeline = Pipeline.from_dict(self.config)
        for name, rows in self.rows.items():
            keep = sinks.callback(lambda batch, rows=rows: rows.extend(batch.to_dicts()))
            self.pipeline.add_sink(f"see-{name}", keep, input=name)
        self.task = asyncio.create_task(self.pipeline.run())

    def node(self, name):
        return self.pipeline.report()["nodes"][name]

    async def until(self, condition):
        await until(lambda: self.task.done() or condition())
        if self.task.done():
            self.task.result()

    async def send(self, second, count=1, **fields):
        """Records dated that many seconds into a day long past, so that only they move time."""
        goal = self.node("wire")["in"] + count
        line = json.dumps({"ts": T0 // SECOND + second, **fields}).encode() + b"\n"
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.sendto(line * count, host_and_port(self.node("wire")["gauges"]["address"]))
        await self.until(lambda: self.node("wire")["in"] >= goal)

    async def reload(self):
        return await self.pipeline.reload(self.config)


@asynccontextmanager
async def monitor(*watched, **config):
    run = Monitor(config, watched)
    try:
        await run.until(lambda: run.pipeline._run and run.pipeline._run.has_begun)
        yield run
        run.pipeline.stop()
        assert_balanced(await run.task)
    finally:
        run.task.cancel()
        await asyncio.gather(run.task, return_exceptions=True)


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (answer := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return answer


def get(port, path):
    """The status and the text, or (None, "") if nothing listens."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://127.0.0.1:{port}{path}", timeout=30) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as refusal:
        with refusal:
            return refusal.code, refusal.read().decode()
    except OSError:
        return None, ""


class Service(subprocess.Popen):
    """`streampipe run pipeline.yaml` in `folder`, with its stderr in a file there."""

    def __init__(self, folder, config, *arguments, command=COMMAND, **options):
        self.folder = folder
        self.write(config)
        with open(folder / "stderr", "w") as errors:
            options = {"stderr": errors, "cwd": folder, **options}
            super().__init__([*command, "run", "pipeline.yaml", *arguments], **options)

    @property
    def log(self):
        return (self.folder / "stderr").read_text()

    def write(self, config):
        text = config if isinstance(config, str) else json.dumps(config)
        (self.folder / "pipeline.yaml").write_text(text)

    def reload(self, config):
        """The line in which it says how that went."""

        def verdicts():
            assert self.poll() is None, self.log
            lines = self.log.splitlines()
            return [line for line in lines if line.startswith(("reloaded", "warning: the reload"))]

        before = len(verdicts())
        self.write(config)
        self.send_signal(signal.SIGHUP)
        return wait_for(lambda: verdicts()[before:])[0]


@contextmanager
def service(*arguments, **options):
    with Service(*arguments, **options) as process:
        try:
            yield process
        finally:
            process.kill()
