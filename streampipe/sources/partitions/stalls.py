"""Finds out why a Kafka topic gives nothing. librdkafka retries most faults without a word."""

import time
from collections.abc import Collection

from streampipe.transport.kafka_client import KafkaClient

_PROBE_SECONDS = 2.0
# How often the brokers are asked about a quiet topic: at first or in a stall, and otherwise.
_SOON_SECONDS, _ROUTINE_SECONDS = 1.0, 5.0
PATIENCE_SECONDS = 5.0
_PROBES_UNANSWERED = 3  # fewer may only mean a slow broker


class StallWatch:
    """Only time spent waiting for the brokers counts, so a slow pipeline is not blamed on them."""

    def __init__(self, client: KafkaClient, join_seconds: float) -> None:
        self.problem: str | None = None
        self.stalled_for = 0.0
        """Seconds with a problem and no progress."""
        self._client = client
        self._join_seconds = join_seconds
        self._found: str | None = None  # by the last probe
        self._refusal = ""
        self._silence = 0.0
        self._unanswered = 0
        self._heard: set[int] = set()
        self._probe_due = time.monotonic() + _SOON_SECONDS

    def probe(self, unfinished: Collection[int] | None) -> None:
        """When it is time, ask about partitions that gave nothing. None means not yet assigned."""
        if time.monotonic() < self._probe_due and not self._client.unreachable:
            return
        quiet = set(unfinished or ()) - self._heard
        ask = quiet or unfinished is None or self._client.unreachable
        self._found = self._ask(quiet) if ask else None
        self._heard.clear()
        self._probe_due = time.monotonic() + (_SOON_SECONDS if self._found else _ROUTINE_SECONDS)

    @property
    def knows_cause(self) -> bool:
        """Whether there is a problem that is more than a broker being slow."""
        return self._client.unreachable or bool(self._found and not self._unanswered)

    def refused(self, cause: str) -> None:
        """A broker gave this error, which may explain a silence."""
        self._refusal = cause

    def note(self, heard: Collection[int], behind: Collection[int] | None, waited: float) -> None:
        """After a fetch: the partitions that gave something, and those not read to their end."""
        self._heard.update(heard)
        if heard:
            self._unanswered = 0
        if heard or (behind is not None and not behind):
            self._silence, self._refusal = 0.0, ""
        else:
            self._silence += waited
        self.problem = self._found or self._unexplained(behind)
        self.stalled_for = self.stalled_for + waited if self.problem and not heard else 0.0

    def _ask(self, quiet: set[int]) -> str | None:
        client = self._client
        try:
            topic = client.raw.list_topics(client.topic, _PROBE_SECONDS).topics[client.topic]
        except client.library.KafkaException as error:
            self._unanswered += 1
            if client.unreachable:
                return client.outage()
            is_sure = self._unanswered >= _PROBES_UNANSWERED
            return f"no broker answers: {client.describe(error)}" if is_sure else None
        client.unreachable, self._unanswered = False, 0
        if topic.error:
            return client.describe(topic.error)
        led = {number for number, each in topic.partitions.items() if each.leader >= 0}
        return f"there is no leader for {_named(quiet - led)}" if quiet - led else None

    def _unexplained(self, behind: Collection[int] | None) -> str | None:
        joining = behind is None and not self._refusal
        if self._silence < (self._join_seconds if joining else PATIENCE_SECONDS):
            return None
        cause = f": {self._refusal}" if self._refusal else ""
        if behind is None:
            return f"the group has not handed out its partitions{cause}"
        return f"the brokers give nothing of {_named(behind)}{cause}"


def _named(partitions: Collection[int]) -> str:
    shown = ", ".join(map(str, sorted(partitions)[:10]))
    more = f" and {len(partitions) - 10:,} more" if len(partitions) > 10 else ""
    return f"partition{'s' * (len(partitions) > 1)} {shown}{more}"
