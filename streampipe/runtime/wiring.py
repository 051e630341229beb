"""Builds a stage for each node of a graph, and joins the stages to one another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from streampipe.component.account import Account
from streampipe.component.context import Context
from streampipe.component.operator import OperatorSpec
from streampipe.component.source import SourceSpec
from streampipe.runtime import fan_in
from streampipe.runtime.graph import Graph
from streampipe.runtime.sink_stage import SinkStage
from streampipe.runtime.stages import OperatorStage, SourceStage, Stage


class Wiring:
    """Nothing is joined until `connect`, so `stages` may hold some that a run is still using."""

    def __init__(self, graph: Graph, new_context: Callable[[str], Context]) -> None:
        self.graph = graph
        self.stages: dict[str, Stage] = {}
        self._new_context = new_context
        self._wanted, self._sources_of = graph.wanted(), graph.sources_of()

    def describe(self, name: str) -> Context:
        """The context that the node has in this graph. Its sources must have their stages."""
        graph = self.graph
        context = replace(
            self._new_context(name),
            inputs={str(port): graph.schemas[port] for port in graph.inputs[name]},
            wanted=self._wanted[name],
            sides=frozenset(side for side, _ in graph.readers(name) if side),
        )
        fan_in.describe_inputs(context, self._feeding(name))
        return context

    def build(self, name: str, account: Account | None = None) -> Stage:
        node, context = self.graph.nodes[name], self.describe(name)
        context.tally = account = account or Account()
        spec, basics = node.spec, (node, context, account)
        stage: Stage
        with Stage(*basics).blamed():
            if isinstance(spec, SourceSpec):
                stage = SourceStage(*basics, spec.build(context))
            elif isinstance(spec, OperatorSpec):
                stage = OperatorStage(*basics, spec.build(context))
            else:
                stage = SinkStage(*basics, spec.build(context))
        self.stages[name] = stage
        return stage

    def connect(self) -> None:
        for name, node in self.graph.nodes.items():
            stage = self.stages[name]
            stage.node, stage.sources = node, self._feeding(name)
            stage.readers.clear()
            for port in self.graph.inputs[name]:
                self.stages[port.node].readers[port.side].append(stage)
        operators = [each for each in self.stages.values() if isinstance(each, OperatorStage)]
        fan_in.find_joins(self.graph, operators)
        fan_in.ask_for_time_order(self.graph, operators)

    def _feeding(self, name: str) -> list[SourceStage]:
        feeders = self._sources_of[name] - {name}
        return [
            stage
            for feeder, stage in self.stages.items()
            if feeder in feeders and isinstance(stage, SourceStage)
        ]
