"""Answers the questions of `top`'s table, from the latest records or from the whole file."""

import os
from dataclasses import dataclass, replace
from typing import Any

from streampipe.batch.arrays import INT64_MAX
from streampipe.batch.times import SECOND, time_text
from streampipe.cli.queries.plan import SOURCE
from streampipe.cli.terminal.monitor import RECENT_SECONDS, TrafficMonitor
from streampipe.cli.terminal.question import Question
from streampipe.cli.terminal.recent import Kept
from streampipe.cli.terminal.tracking import Trackers, Tracking
from streampipe.cli.terminal.views import Row
from streampipe.component.account import NOT_LOST
from streampipe.component.validation import validate_component
from streampipe.runtime.run import Run


@dataclass(frozen=True)
class Moment:
    """What can be asked about at one time. A pause holds on to it."""

    kept: dict[Trackers, Kept]
    end: int | None
    """The end of the last whole second, if there has been one."""
    final: bool
    packets: int

    def covers(self, whole: bool) -> object:
        """Equal for two moments that give the same answer."""
        is_all = whole or self.final or self.end is None
        return (self.packets, self.final) if is_all else self.end


@dataclass(frozen=True)
class Answer:
    question: Question
    rows: list[Row]
    keys: int
    """How many rows there were before all but the first were left out."""
    scope: str
    is_cut_short: bool = False
    losses: tuple[str, ...] = ()


class Explorer:
    def __init__(self, source: dict[str, Any], pace: float) -> None:
        self._source = {name: value for name, value in source.items() if name != "speed"}
        self.tunnels: bool = source["tunnels"]
        path = source.get("path", "-")
        self.can_reread = path != "-" and (os.path.isfile(path) or not os.path.exists(path))
        # Flat out, the latest records of a file would cost much and go by unseen.
        self.follows = bool(pace) or not self.can_reread
        # A pipe waits for its reader, and what went by in it cannot be asked for again.
        self._tracking = Tracking(may_stop=self.can_reread or "path" not in source)
        keeping = self._tracking.nodes(self.tunnels) if self.follows else []
        name = source.get("path") or source["name"]
        self.monitor = TrafficMonitor(name, validate_component("source", source), pace, keeping)

    def moment(self) -> Moment:
        second = self.monitor.latest_second()
        kept = self._tracking.kept()
        end = None if second is None else second * SECOND
        return Moment(kept, end, self.monitor.final, self.monitor.run.sources[0].account.received)

    def reads_file(self, moment: Moment, whole: bool) -> bool:
        return self.can_reread and (whole or moment.final or not self.follows)

    async def answer(self, question: Question, moment: Moment, whole: bool) -> Answer:
        if self.reads_file(moment, whole):
            self._tracking.use(())
            return await _answer(question, self._source, "whole file")
        self._tracking.use(question.trackers)
        if (kept := moment.kept.get(question.trackers)) is None:
            scope = "the link was too busy to follow TCP and names until now"
            return Answer(question, [], 0, scope, is_cut_short=True)
        branch = self._tracking.running()[question.trackers]
        start, end, is_cut_short = _span(kept, moment, whole)
        if is_cut_short:
            scope = f"only the last {(end - start) / SECOND:.3g} s are in memory"
        elif end == INT64_MAX:
            scope = "all so far"
        else:
            scope = f"{RECENT_SECONDS} s to {time_text(end)[11:19]}"
        is_all = end == INT64_MAX and not is_cut_short  # even the records that have no time
        batches = list(kept.batches) if is_all else kept.between(start, end)
        answer = Answer(question, [], 0, scope)
        if batches:
            answer = await _answer(question, {"type": "records", "items": batches}, scope)
        nodes = self.monitor.run.report()["nodes"]
        names = branch.node_names
        losses = _losses({tracker: nodes[name] for tracker, name in names.items()})
        return replace(answer, is_cut_short=is_cut_short, losses=losses + answer.losses)

    def command(self, question: Question, moment: Moment, whole: bool) -> str:
        """The `query` that gives the same table."""
        source = self._source
        if (path := source.get("path")) is None:
            words = ["-i", source["name"]]
            words += ["--set", f"filter={source['filter']}"] if source["filter"] else []
        else:
            words = [f"./{path}" if path.startswith("-") and path != "-" else path]
        words += ["--set", "tunnels=true"] * self.tunnels
        if not self.reads_file(moment, whole):
            start, end, _ = _span(
                moment.kept.get(question.trackers, moment.kept[()]), moment, whole
            )
            if end != INT64_MAX and self.can_reread:
                words += ["--where", f'ts >= "{time_text(start)}" and ts < "{time_text(end)}"']
            elif end != INT64_MAX:
                words += ["--every", f"{RECENT_SECONDS}s"]
        return question.command(words)


def _span(kept: Kept, moment: Moment, whole: bool) -> tuple[int, int, bool]:
    """The times to ask about, and whether the start is later than it should be."""
    start, end = -INT64_MAX, INT64_MAX
    if not (whole or moment.final or moment.end is None):
        start, end = moment.end - RECENT_SECONDS * SECOND, moment.end
    if kept.forgotten_until is None or kept.forgotten_until < start:
        return start, end, False
    # On a busy link, all that is kept may be newer than the last whole second.
    newest = int(kept.batches[-1]["ts"].present().max(initial=kept.forgotten_until))
    return kept.forgotten_until + 1, newest + 1, True


async def _answer(question: Question, source: dict[str, Any], scope: str) -> Answer:
    rows: list[Row] = []
    plan = question.plan(source, tracked=source["type"] == "records")
    plan.write("callback")
    plan.config["sinks"]["out"]["function"] = lambda batch: rows.extend(batch.to_dicts())
    run = Run(plan.checked().graph)
    await run.run()
    nodes = run.report()["nodes"]
    del nodes[SOURCE]  # the account of the main run has its losses
    rows.sort(key=lambda row: not row.get("overflow"))  # where it cannot be missed
    return Answer(question, rows, nodes["sorted"]["in"], scope, losses=_losses(nodes))


def _losses(nodes: dict[str, Any]) -> tuple[str, ...]:
    """What the operators dropped, and what they had to forget."""
    return tuple(
        f"{count:,} {why.replace('_', ' ')} ({name})"
        for name, node in nodes.items()
        for why, count in (node["dropped"] | node["noted"]).items()
        if why not in NOT_LOST and (why in node["dropped"] or why.startswith("evicted"))
    )
