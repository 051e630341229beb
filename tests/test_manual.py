"""Runs every code block of the README and docs/, every config and every example.

A page's blocks run in order, in a folder that holds `trace.pcap`. A comment on the line before a
block can say `file: NAME`, to save it there too, or `not run: REASON`.
"""

import asyncio
import json
import os
import re
import shlex
import socket
import subprocess
import sys
from importlib import import_module

import jsonschema
import pytest

from benchmarks.captures import write_capture
from streampipe import Pipeline
from streampipe.component import registry
from streampipe.config.document import Document
from streampipe.config.layout import config_schema, load_yaml
from streampipe.config.python_reference import PACKAGES, python_reference
from streampipe.config.reference import FAMILIES, reference
from streampipe.sources.generators.traffic import Traffic
from tests.kafka_broker import broker  # noqa: F401
from tests.namespaces import CAPTURING, namespace  # noqa: F401
from tests.support import COMMAND, ROOT, udp_frame, until, write_config

# ruff: noqa: F811

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
LIVE = ("udp", "tcp", "unix")
BLOCK = re.compile(r"^(?:<!-- ([^\n]*) -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def named(path):
    return str(path.relative_to(ROOT))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    write_capture(tmp_path / "trace.pcap", Traffic(packets=3000, rate=100))
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    launcher = tmp_path / "bin" / "streampipe"
    launcher.parent.mkdir()
    launcher.write_text(f'#!/bin/sh\nexec {shlex.join(COMMAND)} "$@"\n')
    launcher.chmod(0o755)
    monkeypatch.setenv("PATH", f"{launcher.parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("CAPTURE", "trace.pcap")
    monkeypatch.chdir(tmp_path)
    for listener in ("LISTEN", "METRICS_LISTEN", "PAGE_LISTEN"):
        monkeypatch.setenv(listener, "127.0.0.1:0")
    with socket.socket() as refusing:  # bound but not listening, so an alert goes nowhere
        refusing.bind(("127.0.0.1", 0))
        monkeypatch.setenv("ALERT_URL", f"http://127.0.0.1:{refusing.getsockname()[1]}/")
        yield tmp_path


def succeeds(*command, cwd=None):
    done = subprocess.run(
        command, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=170, cwd=cwd
    )
    assert done.returncode == 0, f"{command}\n{done.stderr}"
    return done


def run_config(path):
    """To its end, or if it is live, until it has opened and been stopped."""
    sources = [node.spec for node in load_yaml(path).graph.nodes.values() if not node.inputs]
    assert not {spec.type_name for spec in sources} & {"interface", "kafka"}, "mark it: not run"
    if any(spec.type_name in LIVE or getattr(spec, "follow", False) for spec in sources):
        asyncio.run(start_and_stop(Pipeline.from_yaml(path)))
        return None
    return succeeds(*COMMAND, "run", path)


async def start_and_stop(pipeline):
    pipeline.stop()
    assert (await pipeline.run())["interrupted"]


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_a_pages_blocks_run(page, folder):
    program = []
    for remark, language, code in BLOCK.findall(page.read_text()):
        saved = folder / (remark.removeprefix("file: ") if remark.startswith("file: ") else "block")
        saved.write_text(code)
        if language == "yaml" and "sources:" in code:
            if remark.startswith("not run") and "${" not in code:
                load_yaml(saved)  # what cannot run can still be checked
            elif not remark.startswith("not run"):
                run_config(saved)
        elif language == "python" and not remark.startswith("not run"):
            program.append(code)
        elif language == "sh" and not remark.startswith("not run"):
            assert not re.search(r"sudo|ssh|tcpdump| -i ", code), "mark it: not run"
            succeeds("bash", "-e", "-o", "pipefail", "-c", code)
    if program:
        (folder / "page.py").write_text("\n".join(program))
        succeeds(sys.executable, "page.py")


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_a_pages_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=named)
def test_an_example_runs(path, folder):
    assert succeeds(sys.executable, path).stdout


# These two need a namespace or a broker, and have their own tests below.
ELSEWHERE = ("interface.yaml", "kafka.yaml")
CONFIGS = [path for path in sorted((ROOT / "configs").glob("*.yaml")) if path.name not in ELSEWHERE]


@pytest.mark.parametrize("path", CONFIGS, ids=named)
def test_a_config_runs(path, folder, shared, monkeypatch):
    monkeypatch.setenv("CAPTURE", str(shared / "captures/dpkt_nb6-http.pcap"))
    monkeypatch.setenv("LOG", str(shared / "logs/nasa_19950801.tsv"))
    jsonschema.validate(Document(path).data, config_schema())
    run_config(path)


async def test_the_interface_config_runs(namespace, capfd):
    with namespace.entered():
        pipeline = Pipeline.from_yaml(ROOT / "configs/interface.yaml", {"INTERFACE": CAPTURING})
        running = asyncio.create_task(pipeline.run())

        def one_is_captured():
            namespace.send([udp_frame("10.1.2.3")])
            return pipeline.report()["nodes"].get("wire", {}).get("out")

        await until(one_is_captured)
        pipeline.stop()
        await running
    assert "10.1.2.3" in capfd.readouterr().out


async def test_the_kafka_config_runs(broker, folder):
    requests, results = broker.new_topic(), broker.new_topic()
    text = (ROOT / "configs/kafka.yaml").read_text()
    text = text.replace("topic: requests", f"topic: {requests}")
    config = write_config(folder, text.replace("topic: latency", f"topic: {results}"))
    broker.produce(requests, [{"ts": 1767607200 + s, "service": "cart", "ms": 12} for s in (0, 30)])
    pipeline = Pipeline.from_yaml(config, {"BROKERS": broker.address})
    running = asyncio.create_task(pipeline.run())
    await until(lambda: running.done() or pipeline.report()["nodes"].get("out", {}).get("out"))
    pipeline.stop()
    await running
    assert json.loads(broker.consume(results, 1)[0].value())["ms"][0]["value"] == 12


def test_the_reference_is_up_to_date():
    assert (ROOT / "docs/reference.md").read_text() == reference()


def test_the_python_reference_is_up_to_date():
    assert (ROOT / "docs/python.md").read_text() == python_reference(), "run `make docs`"


@pytest.mark.parametrize("package", PACKAGES)
def test_the_python_reference_has_every_public_name(package):
    page = (ROOT / "docs/python.md").read_text()
    for name in import_module(package).__all__:
        assert f"## `{package.removeprefix('streampipe.')}.{name}`\n" in page


@pytest.mark.parametrize("family", [family for family in FAMILIES if family != "format"])
def test_every_built_in_component_is_exported(family):
    package = import_module(f"streampipe.{family}s")
    specs = registry.every(family).items()
    built_in = {name for name, spec in specs if spec.__module__.startswith("streampipe.")}
    assert built_in == {name for name in package.__all__ if name.islower()}
    assert all(callable(getattr(package, name)) for name in package.__all__)


def test_the_examples_pass_strict_mypy():
    succeeds(sys.executable, "-m", "mypy", "--strict", ROOT / "examples", cwd=ROOT)
