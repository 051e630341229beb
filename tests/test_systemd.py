"""The shipped unit."""

import asyncio
import re
import shlex
import subprocess
from string import Template

from tests.serving import tool
from tests.support import COMMAND, ROOT, until, write_config

UNIT = ROOT / "configs/systemd/streampipe.service"


def complaints(unit):
    """It only warns of a misspelt setting, and still exits with 0."""
    command = [tool("systemd-analyze"), "verify", unit]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    return done.returncode, [line for line in done.stderr.splitlines() if unit.name in line]


def test_systemd_accepts_the_unit(tmp_path):
    assert complaints(UNIT) == (0, [])
    (misspelt := tmp_path / UNIT.name).write_text(UNIT.read_text().replace("KillMode", "KilMode"))
    assert complaints(misspelt)[1]


def commands(setting, config, **variables):
    """As systemd would run them, with this installation and this config."""
    for line in re.findall(rf"^{setting}=(.*)$", UNIT.read_text(), re.MULTILINE):
        line = Template(line).substitute(variables)
        line = line.replace("/etc/streampipe/pipeline.yaml", shlex.quote(str(config)))
        yield shlex.split(line.replace("/usr/bin/env streampipe", shlex.join(COMMAND)))


async def test_its_commands_start_reload_and_refuse_a_bad_config(tmp_path):
    def configured(output, kind="jsonl"):
        sink = {"type": kind, "input": "in", "path": tmp_path / output}
        source = {"type": "udp", "listen": "127.0.0.1:0"}
        return write_config(tmp_path, {"sources": {"in": source}, "sinks": {"out": sink}})

    def reloads(config):
        steps = commands("ExecReload", config, MAINPID=service.pid)
        return all(subprocess.run(step, capture_output=True).returncode == 0 for step in steps)

    [start] = commands("ExecStart", configured("first"))
    service = await asyncio.create_subprocess_exec(*start)
    try:
        await until((tmp_path / "first").exists)
        assert not reloads(configured("second", kind="jsnol"))
        assert reloads(configured("third"))
        await until((tmp_path / "third").exists)
    finally:
        service.terminate()
    assert await service.wait() == 0
