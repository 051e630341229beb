"""What every registered operator and metric must do. Their sample options are in samples.py."""

from functools import cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import pytest

from streampipe import Batch
from streampipe.batch import Kind, Schema
from streampipe.component import Context, Side, Wanted, registry
from streampipe.component.state import pack, unpack
from streampipe.component.validation import validate_component
from streampipe.packets.decoder import PACKETS
from tests.conversations import decoded
from tests.samples import METRICS, OPERATORS, packets, traffic

PARTS = 9


def measuring(metric):
    mergeable = validate_component("metric", metric).mergeable
    window = {"size": "30s", "slide": "15s" if mergeable else "30s"}
    return {"type": "aggregate", "metrics": {"it": metric}, "window": window, "by": "proto"}


CASES = {
    **OPERATORS,
    **{f"{name}_by_key": measuring(metric) for name, metric in METRICS.items()},
    **{
        f"{name}_of_all": {"type": "aggregate", "metrics": {"it": metric}}
        for name, metric in METRICS.items()
    },
}
every_case = pytest.mark.parametrize("name", CASES)


class Node:
    """One operator, with these side outputs read if it has them."""

    def __init__(self, name, sides=("late", "rejected")):
        options = dict(CASES[name])
        self.incoming, self.parts = given(options.pop("input", None))
        self.spec = validate_component("operator", options)
        self.schemas = {"": self.spec.columns(self.incoming), **self.spec.sides(self.incoming)}
        self.context = Context(
            inputs={"input": self.incoming},
            sides=frozenset(sides).intersection(self.schemas),
            wanted=Wanted(frozenset(self.schemas[""].kinds), everything=True),
        )
        self.operator = self.spec.build(self.context)
        self.outputs = []
        self.received = 0

    def feed(self, parts):
        for part in parts:
            self.received += len(part)
            self._keep(self.operator.process(part))
        return self

    def flush(self, interrupted=False):
        self._keep(self.operator.flush(interrupted))
        return self

    def rows(self):
        return [(side, row) for side, batch in self.outputs for row in batch.to_dicts()]

    def assert_balanced(self):
        tally, sent = self.context.tally, sum(len(batch) for _, batch in self.outputs)
        leaving = sent + tally.absorbed + tally.dropped.total() + self.operator.held
        assert self.received + tally.produced == leaving

    def _keep(self, outputs):
        sided = (each if isinstance(each, Side) else Side("", each) for each in outputs)
        self.outputs += [each for each in sided if len(each.batch)]


class Input(NamedTuple):
    schema: Schema
    parts: list[Batch]


@cache
def given(port):
    """The packets, or the output of another sample, cut at uneven places."""
    schema, whole = PACKETS, packets()
    if port:
        name, _, side = port.partition(".")
        node = Node(name, [side])
        schema = node.feed(node.parts).flush().schemas[side]
        whole = Batch.concat([batch for each, batch in node.outputs if each == side])
    cuts = np.random.default_rng(0).choice(np.arange(2, len(whole)), PARTS - 2, replace=False)
    edges = [0, 1, *sorted(cuts.tolist()), len(whole)]
    return Input(schema, [whole.take(slice(*pair)) for pair in pairwise(edges)])


@cache
def unbroken(name):
    node = Node(name)
    return node.feed(node.parts).flush()


@pytest.mark.parametrize(("family", "samples"), [("operator", OPERATORS), ("metric", METRICS)])
def test_every_component_has_sample_options(family, samples):
    known = registry.every(family)
    ours = {name for name, spec in known.items() if spec.__module__.startswith("streampipe.")}
    ours.discard("map")  # it takes a function, which no stored config can hold: see test_map.py
    assert ours == {options["type"] for options in samples.values()}, "see tests/samples.py"


@every_case
@pytest.mark.parametrize("interrupted", [False, True])
def test_the_account_balances_at_every_step(name, interrupted):
    node = Node(name)
    for part in node.parts:
        node.feed([part]).assert_balanced()
    node.flush(interrupted).assert_balanced()
    assert node.operator.held == 0
    assert node.outputs, "the sample gives it nothing to do"


@every_case
def test_no_input_is_no_trouble(name):
    node = Node(name)
    node.operator.restore(unpack(pack(Node(name).operator.save())))
    assert list(node.operator.tick()) == []
    node.flush().assert_balanced()
    whole_stream = name.endswith("_of_all")
    assert sum(side == "" for side, _ in node.rows()) == whole_stream


@every_case
def test_restoring_at_any_cut_gives_the_output_of_an_unbroken_run(name):
    expected = unbroken(name)
    for cut in range(1, PARTS + 1):
        before, after = Node(name), Node(name)
        before.feed(before.parts[:cut])
        after.operator.restore(unpack(pack(before.operator.save())))
        assert after.operator.held == before.operator.held
        assert after.operator.gauges() == before.operator.gauges()
        after.feed(after.parts[cut:]).flush()
        assert before.rows() + after.rows() == expected.rows(), cut
        before.context.tally.add(after.context.tally)
        assert before.context.tally == expected.context.tally


@every_case
def test_saving_changes_nothing(name):
    node = Node(name)
    for part in node.parts:
        node.feed([part])
        assert pack(node.operator.save()) == pack(node.operator.save())
    assert node.flush().rows() == unbroken(name).rows()


@every_case
def test_what_comes_out_was_declared(name):
    node = unbroken(name)
    for side, batch in node.outputs:
        declared = node.schemas[side]
        for title, column in batch.columns.items():
            assert title in declared.kinds or declared.open
            if not column.is_missing().all():
                assert declared.kind(title) in (column.kind, Kind.UNKNOWN), title


@every_case
def test_what_was_declared_comes_out(name):
    node = unbroken(name)
    seen = {title for side, batch in node.outputs if not side for title in batch.columns}
    assert node.schemas[""].kinds.keys() - {"partial", "overflow"} <= seen


@every_case
def test_it_reads_only_the_columns_that_it_asks_for(name):
    node = Node(name)
    needs = node.spec.needs(node.context.wanted)
    if node.incoming is PACKETS:
        whole, edges = decoded(traffic(), needs), accumulate(map(len, node.parts), initial=0)
        parts = [whole.take(slice(*pair)) for pair in pairwise(edges)]
    else:
        parts = [part.select(filter(needs.__contains__, part.columns)) for part in node.parts]
    assert node.feed(parts).flush().rows() == unbroken(name).rows()
