"""What differs between a range of a history and the time before it.

Each key, top entry and network is measured over both, and over a dozen steps of each. A change is
a finding if its bounds exclude zero, it is large, and it stands out from the variation between the
steps. Findings rank by their share of the whole, and by how completely the thing itself changed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import ip_network
from typing import Any

import numpy as np

from streampipe.batch.times import time_text
from streampipe.component import Duration, nanoseconds
from streampipe.errors import ConfigError, InputError
from streampipe.history.measures import Bounded, Measures, Subject, measure
from streampipe.history.reader import History, View
from streampipe.history.times import Moment

_STEPS = 12
_OPEN_WINDOWS = 2
_LEAST_SHARE, _LEAST_CHANGE, _LARGE_SHARE = 0.02, 0.25, 0.15
_DEVIATIONS = 5
# With too few steps to show the usual variation, only a plain change counts.
_FEWEST_STEPS, _PLAIN_CHANGE = 4, 0.4
# When the mix of traffic changes, its percentiles follow. The cause should come first.
_CONSEQUENCE = 0.2
# What appears or vanishes outright is likelier to be a cause than what only grows or shrinks.
_OUTRIGHT, _OUTRIGHT_FACTOR = 0.97, 3


@dataclass
class _Period:
    whole: Measures
    steps: list[Measures]
    length: int

    @property
    def coverage(self) -> float:
        return min(self.whole.covered / self.length, 1)


@dataclass
class _Finding:
    subject: Subject
    before: Bounded
    after: Bounded
    score: float

    @property
    def change(self) -> Bounded:
        (value, lower, upper), before = self.after, self.before
        return Bounded(value - before.value, lower - before.upper, upper - before.lower)


def explain(
    history: History, start: Moment, end: Moment, baseline: Duration | None = None
) -> list[dict[str, Any]]:
    """The findings, largest first. The `baseline` before the range is by default as long as it.

    Each has `metric`, `key`, and `before`, `after` and `change` as `{value, lower, upper}`. Its
    `kind` is `rate`, for an amount a second, `level`, for a mean or the quantile `q`, or `gap`,
    for the share of the time that has windows.
    """
    with history.opened(start, end) as view:
        spans = list(view.spans(view.start, view.end, None))
        first = min(view.start, spans[0].covered[0][0])
        try:
            length = view.end - view.start if baseline is None else nanoseconds(baseline)
        except ValueError as error:
            raise ConfigError(f"baseline: {error}") from None
        if not any(view.spans(first - length, first, None)):
            raise InputError(
                f"{history.path} has no windows from {time_text(first - length)} to "
                f"{time_text(first)} to compare with"
            )
        before, after = _period(view, first - length, first), _period(view, first, view.end)
    findings = _without_repeats(list(_findings(before, after)))
    if any(finding.subject.kind == "rate" for finding in findings):
        for finding in findings:
            finding.score *= _CONSEQUENCE if finding.subject.kind == "level" else 1
    findings += _gap(before, after, view.series.widths[0])
    return list(map(_as_row, sorted(findings, key=lambda finding: -finding.score)))


def _period(view: View, start: int, end: int) -> _Period:
    step = view.step_for(end - start, _STEPS)
    [whole] = measure(view, start, end, None)
    return _Period(whole, list(measure(view, start, end, step)), end - start)


def _gap(before: _Period, after: _Period, window: int) -> Iterator[_Finding]:
    """Amounts are for the time that has windows, so an outage changes none of them."""
    old, new = before.coverage, after.coverage
    # The last windows of a range that ends now are still open.
    is_long = (old - new) * after.length > _OPEN_WINDOWS * window
    if is_long and old - new >= (_LEAST_SHARE if old == 1 else _LEAST_CHANGE):
        subject = Subject("covered", "gap")
        yield _Finding(subject, Bounded(old, old, old), Bounded(new, new, new), old - new)


def _findings(before: _Period, after: _Period) -> Iterator[_Finding]:
    for subject in before.whole.figures | after.whole.figures:
        old, new = before.whole.of(subject), after.whole.of(subject)
        if old is None or new is None:
            continue
        found = _Finding(subject, old, new, 0)
        size = abs(found.change.value)
        if found.change.lower <= 0 <= found.change.upper or not math.isfinite(size):
            continue
        own = min(size / max(abs(old.value), abs(new.value), size), 1)
        share = 1.0 if subject.key is not None else 0.5
        if subject.kind == "rate":
            total = max(before.whole.total(subject), after.whole.total(subject), size)
            share = size / total
        if own >= _LEAST_CHANGE and share >= _LEAST_SHARE:
            found.score = share * own * (_OUTRIGHT_FACTOR if own >= _OUTRIGHT else 1)
            if _stands_out(found, before, after, own, share):
                yield found


def _stands_out(found: _Finding, before: _Period, after: _Period, own: float, share: float) -> bool:
    old, new = (
        np.array([each.value for step in period.steps if (each := step.of(found.subject))])
        for period in (before, after)
    )
    if len(before.steps) < _FEWEST_STEPS:
        return own >= _PLAIN_CHANGE and share >= _LARGE_SHARE / 2
    if len(old) < _FEWEST_STEPS or not len(new):
        return False
    if found.subject.kind == "level" and min(old.min(), new.min()) > 0:
        old, new = np.log(old), np.log(new)  # so that one long tail does not set the scale
    error = old.std(ddof=1) * math.sqrt(1 / len(old) + 1 / len(new))
    if share < _LARGE_SHARE or found.subject.kind == "level":  # one burst may be chance
        error = max(error, new.std() / math.sqrt(len(new)) / 2)
    difference = math.copysign(1, found.change.value) * (new.mean() - old.mean())
    return bool(difference > _DEVIATIONS * error)


def _without_repeats(findings: list[_Finding]) -> list[_Finding]:
    """One quantile for each key, and a network only for what those inside it do not explain."""
    best: dict[Subject, _Finding] = {}
    for finding in sorted(findings, key=lambda finding: finding.score):
        best[finding.subject._replace(q=None)] = finding
    networks = [finding for finding in best.values() if finding.subject.is_network]
    kept = [finding for finding in best.values() if not finding.subject.is_network]
    outermost: list[_Finding] = []
    for finding in sorted(networks, key=lambda each: -ip_network(each.subject.key).prefixlen):
        network, change = ip_network(finding.subject.key), finding.change.value
        inside = [
            each
            for each in outermost
            if each.subject.metric == finding.subject.metric
            and ip_network(each.subject.key).network_address in network
        ]
        if (change - sum(each.change.value for each in inside)) / change > 0.5:
            kept.append(finding)
            outermost = [each for each in outermost if each not in inside] + [finding]
    return kept


def _as_row(finding: _Finding) -> dict[str, Any]:
    subject = finding.subject
    key = dict(subject.key) if isinstance(subject.key, tuple) else subject.key
    if isinstance(key, dict) and len(key) == 1 and None not in key.values():
        [key] = key.values()  # a missing one keeps its name, since None stands for the whole
    figures = {"change": finding.change, "before": finding.before, "after": finding.after}
    return {
        "metric": subject.metric,
        "key": key,
        "kind": subject.kind,
        **({} if subject.q is None else {"q": subject.q}),
        **{name: figure._asdict() for name, figure in figures.items()},
    }
