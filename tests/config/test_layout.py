import codecs
import re

import jsonschema
import pytest

from streampipe import ConfigError
from streampipe.config.document import Document
from streampipe.config.layout import config_schema, load_yaml
from tests.support import write_config

GOOD = """\
sources:
  wire: {type: pcap, path: "${CAPTURE:-a.pcap}"}
operators:
  ordered: {type: reorder, input: wire, by: ts, t: 1024}
  web: {type: filter, input: ordered, where: "proto == 6 and dst_port in [80, 443]"}
  stats:
    type: aggregate
    input: web
    window: {size: 10s}
    by: [dst_port]
    metrics:
      size: {type: quantiles, field: length, q: [0.5, 0.9, 0.99]}
      talkers: {type: top, field: src, weight: length, k: 10}
sinks:
  out: {type: jsonl, input: stats, path: "-"}
checkpoint: {path: state/, every: 5s}
"""


@pytest.mark.parametrize(
    ("right", "wrong", "line", "message"),
    [
        (
            "field: length",
            "field: lenght",
            12,
            'operators.stats.metrics.size.field: "lenght" is not a column of "web". '
            'Did you mean "length"?',
        ),
        ("type: reorder", "type: reoder", 4, 'Did you mean "reorder"?'),
        ("type: top", "type: Top", 13, 'Did you mean "top"?'),
        ("input: web", "input: wbe", 8, '"wbe" is not a node. Did you mean "web"?'),
        ("    input: web\n", "", 6, "give an input"),
        ("input: web", "input: ordered.late", 8, "is not an output"),
        ("input: wire", "input: stats", 4, "form a cycle: "),
        ("window:", "windows:", 9, 'Did you mean "window"?'),
        (
            "size: 10s",
            "size: 10s, slid: 2s",
            9,
            'window.slid: "slid" is not an option here. Did you mean "slide"?',
        ),
        ("size: 10s", "size: ten", 9, "not a length of time"),
        ("size: 10s", "size: 10s, slide: 1m", 9, "at most size"),
        ("t: 1024", "t: lots", 4, "ordered.t: should be a valid integer"),
        ("0.99]", "99]", 12, "For p99, write 0.99"),
        ("field: length, ", "", 12, "field: this option is required"),
        ("field: length", "field: src", 12, 'numbers are needed, but "src" holds addresses'),
        ("[dst_port]", "[dport]", 10, "is not a column"),
        ("proto == 6", "prot == 6", 5, 'Did you mean "proto"?'),
        ("sinks:", "sink:", 14, 'Did you mean "sinks"?'),
        ("  web:", "  ordered:", 5, "given twice"),
        ("  out:", "  wire:", 15, "has this name too"),
        ('path: "-"', "path: a.pcap", 15, 'the source "wire" uses a.pcap too'),
        ("CAPTURE:-a.pcap", "NOT_SET", 2, "the variable NOT_SET is not set"),
        ('"${CAPTURE:-a.pcap}"', "${CAPTURE}", 2, "in quotes"),
        ("    by:", "\tby:", 10, "Use spaces"),
        ("every: 5s", "evry: 5s", 16, 'Did you mean "every"?'),
        ("t: 1024", "t: !!python/object/apply:os.getpid []", 4, "means nothing here"),
    ],
)
def test_a_mistake_gets_its_line_and_a_hint(tmp_path, right, wrong, line, message):
    path = write_config(tmp_path, GOOD.replace(right, wrong))
    with pytest.raises(ConfigError, match=f"^{path}:{line}: .*{re.escape(message)}"):
        load_yaml(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_as_people_save_them(tmp_path, encoding):
    (tmp_path / "saved").write_bytes(
        codecs.encode(f"# café\n{GOOD}".replace("\n", "\r\n"), encoding)
    )
    assert Document(tmp_path / "saved").data == Document(write_config(tmp_path, GOOD)).data


def test_variables_stay_text_and_anchors_merge(tmp_path):
    text = """
    x-a: &a {type: traffic, seed: 1}
    sources:
      one: {<<: *a, packets: "${N}", start: "${S:-2030-01-01}"}
    """
    spec = load_yaml(write_config(tmp_path, text), {"N": 5}).graph.nodes["one"].spec
    assert (spec.packets, spec.seed, spec.start) == (5, 1, "2030-01-01")
    document = Document(write_config(tmp_path, "a: ${X} $${Y}"), {"X": "[1]\nb: ${X}"})
    assert document.data == {"a": "[1]\nb: ${X} ${Y}"}


@pytest.mark.parametrize(
    "text",
    [
        "a: &a [*a]",
        "a: " + "[" * 2000 + "]" * 2000,
        "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(28)),
        "#" * 2**21,
    ],
    ids=["loop", "deep", "aliases", "long"],
)
def test_limits(tmp_path, text):
    with pytest.raises(ConfigError, match=r"more than|is over"):
        load_yaml(write_config(tmp_path, text))


def test_the_json_schema_tells_right_from_wrong(tmp_path):
    validator = jsonschema.Draft202012Validator(config_schema())
    validator.check_schema(validator.schema)
    validator.validate(Document(write_config(tmp_path, GOOD)).data)
    for right, wrong in (("k: 10", "kk: 10"), ("t: 1024", "t: -1"), ("size: 10s", "siz: 10s")):
        assert not validator.is_valid(
            Document(write_config(tmp_path, GOOD.replace(right, wrong))).data
        )
