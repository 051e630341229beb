"""A whole pipeline, from YAML or from a dict, inside a program's own event loop."""

from __future__ import annotations

import asyncio
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from streampipe.component import SinkSpec
from streampipe.component.spellings import as_list
from streampipe.component.validation import validate_component
from streampipe.config.layout import Config, load_yaml, read_config
from streampipe.errors import StreampipeError
from streampipe.runtime.early_stop import EarlyStop
from streampipe.runtime.graph import Graph, Node
from streampipe.runtime.run import Run


class Pipeline:
    """A checked graph that can be run. A mistake in its config raises `ConfigError`."""

    def __init__(self, config: Config) -> None:
        """Use `from_yaml` or `from_dict`."""
        self._config = config
        self._read: Callable[[], Config] = lambda: config
        self._added: list[Node] = []
        self._one_reload = asyncio.Lock()
        self._run: Run | None = None
        self._running = False
        self._early_stop = EarlyStop()

    @staticmethod
    def from_yaml(
        path: str | os.PathLike[str], variables: Mapping[str, object] | None = None
    ) -> Pipeline:
        """`variables` fill `${NAME}` ahead of the environment."""
        pipeline = Pipeline(load_yaml(path, variables))
        pipeline._read = partial(load_yaml, os.path.abspath(path), variables)
        return pipeline

    @staticmethod
    def from_dict(config: Mapping[str, Any]) -> Pipeline:
        """`config` has the shape of the YAML. Its values may be Python objects."""
        return Pipeline(read_config(config))

    def add_sink(self, name: str, sink: SinkSpec, *, input: str | Sequence[str]) -> Pipeline:  # noqa: A002
        """Add a sink, such as `sinks.callback(function)`, and return this pipeline."""
        node = Node(name, validate_component("sink", sink), tuple(as_list(input)))
        self._config = _with_nodes(self._config, [node])
        self._added.append(node)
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

    async def reload(self, config: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Change a running pipeline to `config`, or by default read its YAML again, as SIGHUP does.

        Sinks from `add_sink` stay. It returns the nodes that were `kept`, `added`, `reset` and
        `removed`. A bad config raises `StreampipeError`, and the old one goes on.
        """
        from streampipe.config.reloading import reload

        if not self._running:
            await asyncio.sleep(0)  # its task may have been created just now
        async with self._one_reload:
            if not (self._run and self._running):
                raise StreampipeError("only a running pipeline can be reloaded")
            read = self._read if config is None else partial(read_config, config)
            self._config, changes = await reload(
                self._run, self._config, lambda: _with_nodes(read(), self._added)
            )
            self._read = read
        return asdict(changes)

    def stop(self, timeout: float | None = None) -> None:
        """End the sources and drain, as Ctrl-C does. Call it from the event loop's thread.

        If sinks keep the run waiting for `timeout` seconds, it gives up on them and raises.
        """
        if self._run and self._running:
            self._run.stop()
            if timeout is not None:
                self._run.limit_drain(timeout)
        else:
            self._early_stop.ask()

    def report(self) -> dict[str, Any]:
        """Each node's account so far, as `run --report` writes it."""
        return self._run.report() if self._run else {"nodes": {}, "interrupted": False}


def _with_nodes(config: Config, nodes: Sequence[Node]) -> Config:
    return replace(config, graph=Graph([*config.graph.nodes.values(), *nodes])) if nodes else config
