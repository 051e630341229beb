"""Where every record went."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

NOT_LOST = frozenset(
    {
        "filtered",
        "partial_window",
        "no_query",
        "not_a_flow",
        "duplicate",
        "tombstone",
        "reader_gone",
    }
)
"""The reasons to drop a record that is not the node's concern. Any other drop is a loss."""


def lost_of(dropped: Mapping[str, int]) -> dict[str, int]:
    """Those of a node's drops that are losses."""
    return {reason: count for reason, count in dropped.items() if reason not in NOT_LOST}


@dataclass
class Tally:
    """What a node says of the records that it did not simply pass on.

    The runtime counts what goes in and out, and for every node
    `in + produced = out + absorbed + dropped + held`.
    """

    absorbed: int = 0
    """Records folded into the node's state, such as a window."""
    produced: int = 0
    """Records that the node made, such as a window's results."""
    dropped: Counter[str] = field(default_factory=Counter)
    """Records discarded, by reason."""
    noted: Counter[str] = field(default_factory=Counter)
    """Things worth counting that lose no record, such as a damaged header."""

    def drop(self, reason: str, count: int = 1) -> None:
        """Count records that were dropped for `reason`. Use "filtered" for what is no loss."""
        if count:
            self.dropped[reason] += int(count)

    def note(self, what: str, count: int = 1) -> None:
        """Count an event that is reported but drops no record."""
        if count:
            self.noted[what] += int(count)

    def add(self, other: "Tally") -> None:
        """Add the counts of `other` to these."""
        self.absorbed += other.absorbed
        self.produced += other.produced
        self.dropped.update(other.dropped)
        self.noted.update(other.noted)

    def take(self) -> "Tally":
        """Hand over the counts so far, and start again from zero."""
        taken = Tally(self.absorbed, self.produced, self.dropped, self.noted)
        self.absorbed, self.produced, self.dropped, self.noted = 0, 0, Counter(), Counter()
        return taken


@dataclass
class Account(Tally):
    """A node's tally, and the runtime's own counts."""

    received: int = 0
    sent: int = 0

    def save(self) -> dict[str, Any]:
        return {
            "in": self.received,
            "out": self.sent,
            "absorbed": self.absorbed,
            "produced": self.produced,
            "dropped": dict(self.dropped),
            "noted": dict(self.noted),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.received, self.sent = saved["in"], saved["out"]
        self.absorbed, self.produced = saved["absorbed"], saved["produced"]
        self.dropped, self.noted = Counter(saved["dropped"]), Counter(saved["noted"])
