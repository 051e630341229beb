"""What a checkpoint holds: every node's state between two batches, and which config made it."""

from __future__ import annotations

from collections import deque

from streampipe.component import State
from streampipe.component.account import Account
from streampipe.errors import ConfigError, explain
from streampipe.runtime.definitions import Changes, Edit, definitions, edit_between
from streampipe.runtime.run import Run
from streampipe.runtime.sink_stage import SinkStage
from streampipe.runtime.stages import OperatorStage, SourceStage, Stage


class UnfitConfig(ConfigError):
    """The config has changed in a way that would lose results which a new start would give."""


async def take_snapshot(run: Run) -> State:
    # Sinks go first: they may wait, and the others give state that is not yet copied.
    await run.save_sinks(run.sinks)
    states = {}
    for name, stage in run.stages.items():
        with stage.blamed():
            states[name] = await stage.save()
    return {
        "states": states,
        "accounts": {name: stage.saved_account() for name, stage in run.stages.items()},
        "turns": [stage.node.name for stage in run.turns],
    }


def restore_snapshot(run: Run, saved: State) -> Changes:
    edits = _edits(run, saved)
    changes = Changes.of(run.graph, edits, list(saved["accounts"]))
    for name, edit in edits.items():
        stage, state = run.stages[name], saved["states"][name]
        if "type" not in edit.fixed:
            _restore_account(stage.account, saved["accounts"][name], name)
        if edit.fixed:
            _reset(stage, state, edit.fixed)
        elif not _restored(run, stage, state, edit):
            changes.reset[name] = changes.kept.pop(name)
    rewired = changes.with_new_inputs(run.graph)
    for stage in run.operators:
        if stage.node.name not in changes.kept:
            stage.note_late_start()
        elif stage.node.name in rewired:
            stage.operator.note_reset()
    for sink in run.sinks:
        sink.context.continues_run = True
    # Sources that had ended go first, so that they end again before the others go on.
    place = {name: index for index, name in enumerate(saved["turns"])}
    run.turns = deque(sorted(run.sources, key=lambda source: place.get(source.node.name, -1)))
    return changes


def _edits(run: Run, saved: State) -> dict[str, Edit]:
    """For each node that the checkpoint has too."""
    if "definitions" not in saved:
        from streampipe.runtime.spelled_options import edit_since

        before = saved["config"]
        return {
            n: edit_since(before[n], node) for n, node in run.graph.nodes.items() if n in before
        }
    before, after = saved["definitions"], definitions(run.graph)
    return {name: edit_between(before[name], after[name]) for name in after if name in before}


def _restore_account(account: Account, saved: State, name: str) -> None:
    account.restore(saved)
    counts = [account.received, account.sent, account.absorbed, account.produced]
    counts += [*account.dropped.values(), *account.noted.values()]
    if not all(type(count) is int for count in counts):
        raise ValueError(f'the account of "{name}" is not numbers')


def _restored(run: Run, stage: Stage, state: State, edit: Edit) -> bool:
    """A state may not fit even after a harmless edit, as when a full table is made smaller."""
    try:
        stage.restore(state)
    except Exception as error:
        if not (isinstance(stage, OperatorStage) and set(edit.tunable) - {"input"}):
            raise
        stage.context.warn(f"its state does not fit its new options: {explain(error)}")
        _reset(stage, state, edit.tunable)
        stage.start_again()
        return False
    return True


def _reset(stage: Stage, state: State, options: list[str]) -> None:
    """A live stream can only go on. Files can be read again, so they are not left half counted."""
    if isinstance(stage, SinkStage):
        loses = state is not None and "type" in options
    else:
        loses = state is not None and ("type" in options or state[0] is not None)
    live = stage.source.live if isinstance(stage, SourceStage) else stage.context.live
    if loses and not live:
        raise UnfitConfig(
            f'the config of "{stage.node.name}" has changed ({", ".join(options)}), so what it '
            "has made of the input so far would be lost. To go on, undo that edit"
        )
    if isinstance(stage, OperatorStage):
        account = stage.account
        left = account.sent + account.absorbed + account.dropped.total()
        account.drop("reset", account.received + account.produced - left)
        if loses:
            stage.context.warn(f"it has a new {', '.join(options)}, so what it held is discarded")
