"""The `state` sink."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from streampipe.batch import Batch, Kind, Schema
from streampipe.component import Context, Sink, component, option
from streampipe.component.spellings import Names
from streampipe.component.validation import validate
from streampipe.errors import ConfigError, OptionError, StreampipeError
from streampipe.sinks.delivery.kafka import KafkaWriter
from streampipe.sinks.files.output_file import STDOUT, OutputFile, OutputFileSpec
from streampipe.transport.kafka_client import KafkaOptions
from streampipe.window_state import MAX_NAME, WindowState

# librdkafka's default limit on a message, and what it needs of that for the key and its framing.
_MESSAGE_BYTES, _FRAMING_BYTES = 1_000_000, 1024


@component("state")
class States(OutputFileSpec):
    """Writes an aggregate's windows as states, which `streampipe merge` or `merge` can join.

    They go to a file, or with `brokers` and `topic` to Kafka, one message each.
    """

    reads_side = "state"

    probe: str | None = option(
        "The name by which messages speak of these states. By default, the host's.",
        default=None,
        min_length=1,
        max_length=MAX_NAME,
        tunable=True,
    )
    brokers: Names | None = option("HOST:PORT of one or more Kafka brokers.", default=None)
    topic: str | None = option("The Kafka topic.", default=None)
    settings: Mapping[str, Any] = option(
        "Passed to librdkafka, as by the `kafka` sink.", default_factory=dict, secret=True
    )

    @property
    def kafka(self) -> KafkaOptions | None:
        given = {name: getattr(self, name) for name in ("brokers", "topic", "settings")}
        given = {name: value for name, value in given.items() if value}
        return validate(KafkaOptions, given) if given else None

    def check(self) -> None:
        if self.kafka and (self.path != STDOUT or self.append):
            raise OptionError("path", "give either a file, or brokers and a topic")
        if self.probe and not self.probe.isprintable():
            raise OptionError("probe", "a name cannot have control characters")

    def check_inputs(self, inputs: Mapping[str, Schema]) -> None:
        for name, schema in inputs.items():
            if schema.kind("state") is not Kind.BYTES:
                raise OptionError(
                    "input", f'"{name}" gives no states. Name an aggregate or a merge.'
                )

    def build(self, context: Context) -> Sink:
        if kafka := self.kafka:
            return StateMessages(self, kafka, context)
        return StateFile(self, context)

    def named(self, batch: Batch) -> Iterator[WindowState]:
        """A state that is only passing through keeps the name that it has."""
        probe = self.probe or os.uname().nodename
        for stored in batch["state"].values:
            state = WindowState.from_bytes(stored)
            yield replace(state, probe=state.probe or probe)


class StateFile(OutputFile):
    starts_with = b"SPIP"

    def __init__(self, options: States, context: Context) -> None:
        super().__init__(options, context)
        self._options = options

    async def open(self) -> None:
        await super().open()
        if self.is_terminal():
            raise ConfigError("states are not text. Give a path, or redirect the output.")

    def encode(self, batch: Batch, origin: str) -> bytes:
        return b"".join(state.to_bytes() for state in self._options.named(batch))


class StateMessages(KafkaWriter):
    """A probe's name is the key, which keeps its states in one partition and in order."""

    def __init__(self, options: States, kafka: KafkaOptions, context: Context) -> None:
        super().__init__(kafka, context)
        self._states = options

    async def write(self, batch: Batch, origin: str) -> None:
        limit = int(self._states.settings.get("message.max.bytes", _MESSAGE_BYTES))
        for state in self._states.named(batch):
            if len(stored := state.to_bytes()) + _FRAMING_BYTES > limit:
                raise StreampipeError(
                    f"{state} has {len(stored):,} bytes, too many for a message of {limit:,}. "
                    "Raise message.max.bytes in settings and the topic's max.message.bytes, or "
                    "lower max_keys."
                )
            await self.send([stored], [state.probe.encode()])
