"""Adds up the accounts of the workers' tasks."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

from streampipe.component.account import Account, lost_of
from streampipe.runtime.cluster.parts import Part
from streampipe.runtime.graph import Node


class Ledger:
    """The account of one node, over all the parts."""

    def __init__(self, node: Node) -> None:
        self.account = Account()
        self._node = node
        self._present: dict[Part, tuple[int, dict[str, Any]]] = {}
        self._problems: dict[Part, str | None] = {}

    def enter(self, part: Part, report: dict[str, Any]) -> None:
        task = Account()
        task.restore(report)
        self.account.add(task)
        self.account.received += task.received
        self.account.sent += task.sent
        self._present[part] = report["held"], report["gauges"]
        self._problems[part] = report.get("problem")

    def report(self) -> dict[str, Any]:
        spec = self._node.spec
        kind = {"type": spec.type_name, "role": spec.family, "inputs": list(self._node.inputs)}
        held = sum(held for held, _ in self._present.values())
        problem = next(filter(None, self._problems.values()), None)
        health = {"lost": lost_of(self.account.dropped), "problem": problem}
        return {**kind, **self.account.save(), "held": held, **health, "gauges": self._gauges()}

    def _gauges(self) -> dict[str, Any]:
        """A source's figures, such as lag, add up. Of an operator's, the worst is what matters."""
        figures = defaultdict(list)
        for _, gauges in self._present.values():
            for name, figure in gauges.items():
                if isinstance(figure, int | float):
                    figures[name].append(figure)
        combine = sum if self._node.spec.family == "source" else max
        return {name: combine(values) for name, values in sorted(figures.items())}
