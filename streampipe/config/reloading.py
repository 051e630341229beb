"""Reads the config of a running pipeline again, and logs what came of it."""

import asyncio
import os
from collections.abc import Callable

from streampipe.component.context import log
from streampipe.component.durations import seconds
from streampipe.config.layout import Config
from streampipe.errors import ConfigError, StreampipeError, explain
from streampipe.runtime.checkpoints import Checkpoints
from streampipe.runtime.definitions import Changes
from streampipe.runtime.reload import Reload, reopen_outputs
from streampipe.runtime.run import Run
from streampipe.transport.threads import in_thread

_POLL_SECONDS = 0.02


async def reload(run: Run, current: Config, read: Callable[[], Config]) -> tuple[Config, Changes]:
    """One at a time. If it raises, the run goes on with `current`, and has reopened its files."""
    while not (run.has_begun or run.is_over):  # noqa: ASYNC110
        await asyncio.sleep(_POLL_SECONDS)
    try:
        if run.is_over:
            raise StreampipeError("the run has ended")
        config = await in_thread(read)
        if _folder(config) != _folder(current):
            raise ConfigError("a reload cannot add, move or remove the checkpoint")
        changes = await Reload(run, config.graph).apply()
    except Exception as error:
        run.reloads["refused"] += 1
        if not run.is_over:
            await reopen_outputs(run)
            log.warning("the reload is refused, and the old config goes on: %s", explain(error))
        raise
    if config.checkpoint and isinstance(run.checkpoints, Checkpoints):
        run.checkpoints.every = seconds(config.checkpoint.every)
    run.reloads["applied"] += 1
    log.info("reloaded %s: %s", config.path or "the config", changes)
    return config, changes


def _folder(config: Config) -> str | None:
    return os.path.realpath(config.checkpoint.path) if config.checkpoint else None
