"""YAML configs, checked as `streampipe check` does. Nothing is opened or run."""

import json
import re
import tempfile

from fuzz.sanitizer import ROOT
from streampipe.config.layout import load_yaml
from tests import samples

SHORT_RUN = 150

_ANCHORS = b"""%YAML 1.2
---
x-base: &base {type: aggregate, input: wire, metrics: {n: {type: count}}}
sources:
  wire: {type: pcap, path: ["${CAPTURE:-a.pcap}", '$${b}']}
operators:
  a: {<<: *base, window: {size: 1.5s, slide: 500ms}}
  b:
    <<: [*base]
    by: !!str src
    max_keys: 0x10
checkpoint: {path: state/, every: 5s}
"""


def seeds():
    yield from (_ANCHORS, _ANCHORS.decode().encode("utf-16"))
    yield from (path.read_bytes() for path in sorted((ROOT / "configs").glob("*.yaml")))
    wire = {"sources": {"wire": {"type": "pcap", "path": "a.pcap"}}}
    for name in samples.OPERATORS:
        yield json.dumps(wire | {"operators": samples.nodes([name], "wire")}).encode()
    for metric in samples.METRICS.values():
        stats = {"type": "aggregate", "input": "wire", "metrics": {"it": metric}}
        yield json.dumps(wire | {"operators": {"stats": stats}}).encode()


def read(data: bytes) -> None:
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(data)
        required = re.findall(r"\$\{(\w+)\}", data.decode(errors="replace"))
        load_yaml(file.name, dict.fromkeys(required, "value"))
