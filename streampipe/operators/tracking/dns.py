"""The `dns` operator."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import Array
from streampipe.component import (
    Context,
    Duration,
    Operator,
    Output,
    Pipable,
    Wanted,
    component,
    nanoseconds,
    option,
)
from streampipe.component.options import Use
from streampipe.component.spellings import as_list
from streampipe.operators.tracking._queries import Queries
from streampipe.operators.tracking._table import Ending
from streampipe.operators.tracking.entries import (
    Ends,
    integer_column,
    label_column,
    layout,
    seconds_column,
    time_column,
)
from streampipe.operators.tracking.packets import Packets, packet_uses, payloads
from streampipe.operators.tracking.tracker import MAX_ENTRIES, Tracker, TrackerSpec
from streampipe.packets.dns import (
    MAX_LABELS,
    QUESTION,
    TRUNCATED,
    name_column,
    rcode_column,
    read_messages,
    type_column,
)
from streampipe.packets.options import Ports
from streampipe.packets.payloads import wanting_payloads

_COLUMNS = Schema(
    {
        **dict.fromkeys(("ts", "start"), Kind.TIME),
        **dict.fromkeys(("client", "server"), Kind.ADDRESS),
        **dict.fromkeys(("client_port", "server_port", "id"), Kind.INTEGER),
        **dict.fromkeys(("qname", "domain", "qtype", "status", "rcode"), Kind.TEXT),
        "latency": Kind.FLOAT,
        "answers": Kind.INTEGER,
        "truncated": Kind.BOOLEAN,
        "retransmits": Kind.INTEGER,
    }
)
_QUERY = layout(
    asked=np.int64,
    answered=np.int64,
    retransmits=np.uint32,
    flags=np.uint16,
    answers=np.uint16,
    question=QUESTION,
)


@component("dns")
class Dns(TrackerSpec):
    """Gives a row for each DNS query over UDP, with `qname`, `qtype`, `rcode` and `latency`.

    `latency` is the seconds from the query to its response. A query that gets none has the
    `status` `timeout`. One that is sent again is still one row, timed from the first.
    """

    passes_columns: ClassVar[bool] = False

    ports: Ports = option("The servers' ports.", default=53, tunable=True)
    depth: int = option(
        "How many labels `domain` has: 2 gives example.com for www.example.com.",
        default=2,
        ge=1,
        le=MAX_LABELS,
        tunable=True,
    )
    timeout: Duration = option(
        "How long a query waits for its response.", default="5s", tunable=True
    )
    max_pending: int = option(
        "The most queries that wait. Past it, the oldest ends as `evicted`.",
        default=100_000,
        ge=1,
        le=MAX_ENTRIES,
        tunable=True,
    )

    def uses(self) -> Iterator[Use]:
        yield from packet_uses()
        yield Use(("input",), "payload", {Kind.BYTES})

    def needs(self, wanted: Wanted) -> Wanted:
        return wanting_payloads(super().needs(wanted), as_list(self.ports))

    def columns(self, incoming: Schema) -> Schema:
        return _COLUMNS

    def build(self, context: Context) -> Operator:
        return QueryTracker(self, context)


class QueryTracker(Tracker[Queries]):
    def __init__(self, options: Dns, context: Context) -> None:
        timeouts = nanoseconds(options.timeout), nanoseconds(options.max_jump)
        super().__init__(context, Queries(options.max_pending, *timeouts), _QUERY)
        self._ports = as_list(options.ports)
        self._depth = options.depth

    def process(self, batch: Batch) -> Output:
        tally, table = self._context.tally, self._table
        packets = Packets(batch, tally)
        rows = packets.datagrams(self._ports)
        tally.drop("filtered", len(batch) - len(rows))
        timed = rows[packets.ts.present[rows]]
        tally.drop("no_time", len(rows) - len(timed))
        messages = read_messages(payloads(batch, timed))
        valid = int(np.count_nonzero(messages["valid"]))
        if valid < len(messages):
            tally.drop("malformed", len(messages) - valid)
            problem = "datagrams with no whole DNS header and question are skipped"
            self._context.warn(f"{problem}. A short snap length can cause that.", once=True)

        chosen = np.zeros(len(batch), np.bool_)
        ids, places = np.zeros((2, len(batch)), np.uint32)
        chosen[timed], ids[timed] = messages["valid"], messages["id"]
        places[timed] = np.arange(len(timed))
        table.load(*packets.for_table(chosen, ids))
        table.load_messages(messages.view(np.uint8), places)
        yield from self.track()
        tally.absorbed += table.used
        tally.drop("no_query", valid - table.used)

    def columns(self, entries: Array) -> dict[str, Column]:
        questions, flags, ending = entries["question"], entries["flags"], entries["ending"]
        answered = ending == Ending.CONCLUDED
        statuses = [
            ("ok", answered),
            ("evicted", ending == Ending.EVICTED),
            ("pending", ending == Ending.FLUSHED),
            ("replaced", ending == Ending.REPLACED),
        ]
        columns = {
            "ts": time_column(entries["ts"]),
            "start": time_column(entries["asked"]),
            **Ends.of(entries)._asdict(),
            "id": integer_column(entries["tag"]),
        }
        if "qname" in self._context.wanted:
            columns["qname"] = name_column(questions)
        if "domain" in self._context.wanted:
            columns["domain"] = name_column(questions, self._depth, fold=True)
        return columns | {
            "qtype": type_column(questions),
            "status": label_column(statuses, "timeout"),
            "rcode": rcode_column(flags, ~answered),
            "latency": seconds_column(entries["asked"], entries["answered"], answered),
            "answers": integer_column(entries["answers"], ~answered),
            "truncated": Column(Kind.BOOLEAN, flags & TRUNCATED != 0, ~answered),
            "retransmits": integer_column(entries["retransmits"]),
        }


dns = Pipable(Dns)
