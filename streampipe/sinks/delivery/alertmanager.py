"""The `alertmanager` sink.

Alertmanager knows an alert by its labels, and ends it at `endsAt`. So a firing alert is sent again
and again with an end that lies a little ahead, and its resolution must repeat its labels exactly.
"""

import asyncio
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import orjson

from streampipe.batch import Batch, Schema
from streampipe.batch.times import time_text
from streampipe.component import (
    Context,
    Duration,
    Sink,
    State,
    component,
    nanoseconds,
    option,
    seconds,
)
from streampipe.component.options import Use
from streampipe.errors import OptionError, printable
from streampipe.output.display import label_text
from streampipe.sinks.delivery.posting import Failure, Message, Poster, PostingSpec
from streampipe.sinks.delivery.templates import Document, value_text
from streampipe.sinks.views.exposition import key_digest, key_labels, label_name

_PATH = "/api/v2/alerts"
_NAME = re.compile(r"(?!__)[A-Za-z_][A-Za-z0-9_]*")
_KEY = "alert_key"
_NOT_RESULTS = ("ts", "alert", "state", "since", "reason", "overflow", _KEY)
_ALERTS_A_REQUEST = 64
_RESENDS_TO_EXPIRY = 4  # so that a few may fail, and a restart goes unnoticed
_RETRY_SECONDS = 5.0
_LONGEST_RESULT = 2000


@component("alertmanager")
class Alertmanager(PostingSpec):
    """Sends an `alert`'s events to Prometheus's Alertmanager, and repeats those that are firing.

    The labels are `alertname` and the alert's key. The annotations are `summary` and the results of
    the window that fired it. `url` is Alertmanager's own, such as `http://127.0.0.1:9093`.
    """

    labels: Mapping[str, str] = option(
        "More labels, such as `severity`. In each, `{expression}` gives a value of the event.",
        default_factory=dict,
        tunable=True,
    )
    annotations: Mapping[str, str] = option(
        "More annotations, written as `labels` are.", default_factory=dict, tunable=True
    )
    resend: Duration = option(
        "How often a firing alert is sent again. It expires after four times this without word.",
        default="1m",
        tunable=True,
    )

    def check(self) -> None:
        super().check()
        if not 0.01 <= seconds(self.resend) <= 86400:
            raise OptionError("resend", "must be between 10ms and a day")
        if "alertname" in self.labels:
            raise OptionError(("labels", "alertname"), "it is the alert node's name. Rename that.")
        for group, texts in (("labels", self.labels), ("annotations", self.annotations)):
            for name in texts:
                if not _NAME.fullmatch(name):
                    problem = "a name has only letters, digits and _, and begins with a letter"
                    raise OptionError((group, name), problem)
        self.texts()

    def texts(self) -> Document:
        return Document({"labels": self.labels, "annotations": self.annotations})

    def uses(self) -> Iterator[Use]:
        for column in ("alert", "state", _KEY):
            yield Use(("input",), column, hint="This sink takes the events of an alert.")
        yield from self.texts().uses()

    def check_inputs(self, inputs: Mapping[str, Schema]) -> None:
        self.texts().check(inputs)

    def build(self, context: Context) -> Sink:
        return AlertSender(self, context)


class _Event(NamedTuple):
    identity: str
    firing: bool
    time: int
    alert: dict[str, Any]
    """As the API takes it, but with no end."""
    node: str | None
    """The alert node that gave it, if that is in this pipeline."""


class AlertSender(Poster):
    def __init__(self, options: Alertmanager, context: Context) -> None:
        super().__init__(options, context)
        url = urlsplit(options.url)
        self._url = url._replace(path=url.path.rstrip("/").removesuffix(_PATH) + _PATH).geturl()
        self._texts = options.texts()
        self._resend = options.resend
        self._resend_due = 0.0
        self._firing: dict[str, tuple[str | None, dict[str, Any]]] = {}
        """By identity, the node and the alert."""

    async def write(self, batch: Batch, origin: str) -> None:
        events = list(self._events(batch))
        if unusable := len(batch) - len(events):
            self._context.tally.drop("not_an_alert", unusable)
            self._context.warn("records that are not an alert's events are dropped", once=True)
        for event in events:
            _, alert = self._firing.pop(event.identity, (None, event.alert))
            if event.firing:
                self._firing[event.identity] = event.node, alert
            else:
                resolution = {"resolution": event.alert["annotations"]["reason"]}
                alert = _ended(alert, event.time) | {
                    "annotations": alert["annotations"] | resolution
                }
            await self.enqueue(Message(event.identity, orjson.dumps(alert)))

    def recall(self, batch: Batch, origin: str) -> None:
        for event in self._events(batch):
            self._firing.setdefault(event.identity, (event.node, event.alert))
        self._resend_due = 0.0
        self._has_work.set()

    async def take(self) -> list[Message]:
        while True:
            if time.monotonic() >= self._resend_due:
                await self._send_firing()
            if self._pending:
                break
            self._has_work.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(self._resend_due - time.monotonic()):
                    await self._has_work.wait()
        # An alert's firing and its resolution go in separate requests, which keeps them in order.
        taken: dict[str, Message] = {}
        while (
            self._pending and len(taken) < _ALERTS_A_REQUEST and self._pending[0].key not in taken
        ):
            message = self._pending.popleft()
            taken[message.key] = message
        return list(taken.values())

    async def attempt(self, messages: list[Message]) -> Failure | None:
        failure = await self._post([orjson.loads(message.body) for message in messages])
        if failure:
            self._resend_soon()
        return failure

    async def save(self) -> State:
        firing = [[key, node, orjson.dumps(alert)] for key, (node, alert) in self._firing.items()]
        return {"firing": firing, **await super().save()}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._firing = {
            str(key): (node and str(node), _stored(alert)) for key, node, alert in state["firing"]
        }
        for message in self._pending:
            _stored(message.body)

    def gauges(self) -> dict[str, Any]:
        return super().gauges() | {"firing": len(self._firing)}

    async def _send_firing(self) -> None:
        self._resend_due = time.monotonic() + seconds(self._resend)
        alerts, failure = self._resolve_orphans(), None
        alerts += (alert for _, alert in self._firing.values())
        for start in range(0, len(alerts), _ALERTS_A_REQUEST):
            if failure := await self._post(alerts[start : start + _ALERTS_A_REQUEST]):
                self._context.warn(f"firing alerts were not sent again: {failure.cause}")
                self._resend_soon()
                break
        self._context.problem = failure.cause if failure else None

    def _resolve_orphans(self) -> list[dict[str, Any]]:
        """An alert node that is gone, or has nothing firing, will never resolve these."""
        nodes = self._context.status().get("nodes", {}) if self._firing else {}
        if not nodes or self._pending or nodes.get(self._context.name, {}).get("held"):
            return []  # their resolutions may be on the way
        ended = []
        for identity, (node, alert) in list(self._firing.items()):
            if node and not nodes.get(node, {}).get("gauges", {}).get("firing"):
                del self._firing[identity]
                ended.append(_ended(alert, time.time_ns()))
        return ended

    def _resend_soon(self) -> None:
        self._resend_due = min(self._resend_due, time.monotonic() + _RETRY_SECONDS)

    async def _post(self, alerts: list[dict[str, Any]]) -> Failure | None:
        expiry = time.time_ns() + _RESENDS_TO_EXPIRY * nanoseconds(self._resend)
        body = [
            alert | {name: time_text(alert.get(name, expiry)) for name in ("startsAt", "endsAt")}
            for alert in alerts
        ]
        return await self.post(self._url, orjson.dumps(body), {})

    def _events(self, batch: Batch) -> Iterator[_Event]:
        texts = self._texts.render(batch, str, self._context.warn)
        starts, times = _times(batch, "since"), _times(batch, "ts")
        for row, own, start, moment in zip(batch.to_dicts(), texts, starts, times, strict=True):
            if row.get("state") not in ("firing", "resolved") or not row.get("alert"):
                continue
            name, key = label_text(row["alert"]), row.get(_KEY)
            if isinstance(key, dict):
                node, fixed = row["alert"], {"alertname": name, **_labels_of(key)}
            else:  # events that were read back, which only `labels` can tell apart
                node, key, fixed = None, {}, {"alertname": name, **own["labels"]}
            annotations = _annotations(batch, row, key) | own["annotations"]
            alert = {"labels": own["labels"] | fixed, "annotations": annotations, "startsAt": start}
            yield _Event(key_digest(fixed), row["state"] == "firing", moment, alert, node)


def _labels_of(key: dict[str, Any]) -> dict[str, str]:
    """As the `prometheus` sink writes them. No two keys give the same ones."""
    given = {column: value for column, value in key.items() if value is not None}
    overflow = {"overflow": True} if given.pop("overflow", None) else {}
    named = {label_name(column): value for column, value in given.items()} | overflow
    if "alertname" in named:
        named["by_alertname"] = named.pop("alertname")
    is_altered = any(isinstance(each, str) and label_text(each) != each for each in given.values())
    is_ambiguous = is_altered or len(named) < len(given) + len(overflow)
    return key_labels(named) | ({"row__digest": key_digest(given)} if is_ambiguous else {})


def _annotations(batch: Batch, row: dict[str, Any], key: dict[str, Any]) -> dict[str, str]:
    results = {
        label_name(column): value_text(batch[column].kind, value)[:_LONGEST_RESULT]
        for column, value in row.items()
        if value is not None and column not in _NOT_RESULTS and column not in key
    }
    reason = printable(str(row.get("reason") or row["state"]))
    parts = (
        f"{name} {label_text(value) or '-'}" for name, value in key.items() if name != "overflow"
    )
    where = "the keys beyond max_keys" if key.get("overflow") else printable(", ".join(parts))
    return results | {"reason": reason, "summary": f"{reason} for {where}" if where else reason}


def _times(batch: Batch, name: str) -> list[int]:
    """No later than now, or a clock that runs fast would keep an alert from ending."""
    column, now = batch.get(name).as_times(), time.time_ns()
    pairs = zip(column.values.tolist(), column.is_missing().tolist(), strict=True)
    return [now if missing else min(moment, now) for moment, missing in pairs]


def _ended(alert: dict[str, Any], moment: int) -> dict[str, Any]:
    """Alertmanager refuses an end before the start."""
    return alert | {"endsAt": max(moment, alert["startsAt"])}


def _stored(data: bytes) -> dict[str, Any]:
    match alert := orjson.loads(data):
        case {"labels": dict(), "annotations": dict(), "startsAt": int()}:
            if isinstance(alert.get("endsAt", 0), int):
                return dict(alert)
    raise ValueError("a stored alert lacks its labels or times")
