"""The text functions, against Python's `re`."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streampipe import Batch, ConfigError, Kind, Schema
from streampipe.expressions import Expression
from tests.support import run_config

TEXTS = st.lists(st.none() | st.text("ab/?#12é\n", max_size=8), max_size=12)


def values(text, *texts):
    return Expression(text).evaluate(Batch({"x": ["", *texts]})).to_list()[1:]


@settings(max_examples=40)
@given(TEXTS, st.sampled_from([r"\d+", r"/([ab]+)", r"^a|(?:b)2", "(?i)É", r"(\d)(\d)"]))
def test_patterns_agree_with_re(texts, pattern):
    def each(compute):
        return [None if text is None else compute(text) for text in texts]

    def group(text):
        found = re.search(pattern, text)
        return found and found[min(found.re.groups, 1)]

    assert values("strip_query(x)", *texts) == each(lambda text: re.split("[?#]", text)[0])
    assert values(f"matches(x, '{pattern}')", *texts) == each(lambda t: bool(re.search(pattern, t)))
    assert values(f"extract(x, '{pattern}')", *texts) == each(group)
    assert values(rf"replace(x, '{pattern}', '<\0>')", *texts) == each(
        lambda text: re.sub(pattern, r"<\g<0>>", text)
    )


def test_numbers_in_text():
    texts = "3.5, 0.25", " 1 : -, +2e1", "7", "-", "", "1, x", None
    assert values("sum_list(x)", *texts) == [3.75, 21, 7, None, None, None, None]
    assert values("number(x)", *texts) == [None, None, 7, None, None, None, None]


def test_a_pattern_that_would_backtrack_for_ever_ends():
    assert values("matches(x, '(a+)+$')", "a" * 100_000 + "!") == [False]
    assert values("replace(x, 'a.*b|a', '')", "a" * 100_000, "aa") == [None, ""]


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("matches(x, '(?=a)')", "no look-ahead"),
        ("extract(x, 'a)(b')", "not a pattern"),
        (r"replace(x, 'a', '\2')", "cannot replace"),
        ("matches(x, x)", "text in quotes"),
    ],
)
@pytest.mark.parametrize("schema", [Schema({"x": Kind.TEXT}), Schema(open=True)])
def test_a_bad_pattern_is_found_before_any_record(text, problem, schema):
    with pytest.raises(ConfigError, match=problem):
        Expression(text).kind(schema)


async def test_the_times_of_several_upstreams_add_up(tmp_path):
    (tmp_path / "log").write_text('{"up": "0.5"}\n{"up": 1}\n{"up": "3.001, 0.012"}\n{"up": "-"}\n')
    derive = {"type": "derive", "input": "log", "fields": {"total": "sum_list(up)"}}
    source = {"type": "file", "path": str(tmp_path / "log")}
    rows, _ = await run_config({"sources": {"log": source}, "operators": {"d": derive}}, "d")
    assert [row["total"] for row in rows] == pytest.approx([0.5, 1, 3.013, None])
