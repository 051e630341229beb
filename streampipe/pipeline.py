"""A whole pipeline, from YAML or from a dict, inside a program's own event loop."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from streampipe.component import SinkSpec
from streampipe.component.spellings import as_list
from streampipe.component.validation import validate_component
from streampipe.config.layout import Config, load_yaml, read_config
from streampipe.runtime.early_stop import EarlyStop
from streampipe.runtime.graph import Graph, Node
from streampipe.runtime.run import Run


class Pipeline:
    """A checked graph that can be run. A mistake in its config raises `ConfigError`."""

    def __init__(self, config: Config) -> None:
        """Use `from_yaml` or `from_dict`."""
        self._config = config
        self._run: Run | None = None
        self._running = False
        self._early_stop = EarlyStop()

    @staticmethod
    def from_yaml(
        path: str | os.PathLike[str], variables: Mapping[str, object] | None = None
    ) -> Pipeline:
        """`variables` fill `${NAME}` ahead of the environment."""
        return Pipeline(load_yaml(path, variables))

    @staticmethod
    def from_dict(config: Mapping[str, Any]) -> Pipeline:
        """`config` has the shape of the YAML. Its values may be Python objects."""
        return Pipeline(read_config(config))

    def add_sink(self, name: str, sink: SinkSpec, *, input: str | Sequence[str]) -> Pipeline:  # noqa: A002
        """Add a sink, such as `sinks.callback(function)`, and return this pipeline."""
        node = Node(name, validate_component("sink", sink), tuple(as_list(input)))
        self._config = replace(
            self._config, graph=Graph([*self._config.graph.nodes.values(), node])
        )
        return self

    async def run(self) -> dict[str, Any]:
        """Run until the sources end or `stop` is called, and return the report.

        A failing node raises `NodeError`. Cancelling stops at once, and discards what is held.
        """
        run = self._run = self._config.new_run()
        if self._early_stop.applies():
            run.stop()
        self._running = True
        try:
            await run.run()
        finally:
            self._running = False
        return run.report()

    def stop(self) -> None:
        """End the sources and drain, as Ctrl-C does. Call it from the event loop's thread."""
        if self._run and self._running:
            self._run.stop()
        else:
            self._early_stop.ask()

    def report(self) -> dict[str, Any]:
        """Each node's account so far, as `run --report` writes it."""
        return self._run.report() if self._run else {"nodes": {}, "interrupted": False}
