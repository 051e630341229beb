"""Sample options for every operator and metric, and input that gives each something to hold.

The suite over every operator, the stored checkpoints and the fuzzer all read these. A new
component needs an entry here, and nothing else, to be covered by all three.
"""

import random
from functools import cache
from pathlib import Path

import numpy as np

from streampipe import Batch
from streampipe.component import Wanted
from streampipe.packets.decoder import TUNNELLED
from tests.conversations import FIN, arp, decoded, handshake, query, response, tcp, udp
from tests.flow_export import a_set, datagram, template, usual_record, v5
from tests.support import until

# Sketches are so small that they must estimate.
METRICS = {
    "prefixes": {"type": "prefixes", "field": "src", "weight": "length"},
    "count": {"type": "count", "where": "proto == 6"},
    "sum": {"type": "sum", "field": "length"},
    "mean": {"type": "mean", "field": "src_port"},
    "rate": {"type": "rate", "field": "length", "scale": 8},
    "min": {"type": "min", "field": "ts"},
    "max": {"type": "max", "field": "tcp_seq"},
    "distinct": {"type": "distinct", "field": "src_port", "precision": 8},
    "top": {"type": "top", "field": "src_port", "weight": "length", "k": 2, "capacity": 8},
    "top_addresses": {"type": "top", "field": "src"},
    "quantiles": {"type": "quantiles", "field": "src_port", "q": [0.5], "max_bytes": 1024},
    "greenwald_khanna": {
        "type": "quantiles",
        "field": "src_port",
        "method": "greenwald_khanna",
        "epsilon": 0.1,
    },
    "munro_paterson": {
        "type": "quantiles",
        "field": "src_port",
        "q": [0.5],
        "method": "munro_paterson",
        "size": 32,
    },
    "random_order": {"type": "quantiles", "field": "length", "q": [0.5], "method": "random_order"},
    "known_length": {
        "type": "quantiles",
        "field": "length",
        "q": [0.5],
        "method": "random_order",
        "length": 300,
    },
    "sampling": {"type": "quantiles", "field": "src_port", "method": "sampling", "size": 16},
    "histogram": {"type": "histogram", "field": "length", "buckets": 3},
    "moment": {"type": "moment", "field": "src_port", "samples": 16},
    "entropy": {"type": "entropy", "field": "src", "samples": 16},
    "order": {"type": "order", "field": "src_port", "samples": 32},
}

_TOTALS = {"packets": {"type": "count"}, "bytes": {"type": "sum", "field": "length"}}
_BY_PROTOCOL = {"type": "aggregate", "window": "2s", "by": "proto", "metrics": _TOTALS}

# An operator reads packets, unless its `input` is the name of another sample.
_SERVICES = Path(__file__).parent / "operators/services.csv"
OPERATORS = {
    "filter": {"type": "filter", "where": "dst_port == 53"},
    "derive": {"type": "derive", "fields": {"bits": "length * 8", "net": "subnet(src, 24)"}},
    "parse": {
        "type": "parse",
        "input": "dns",
        "field": "qname",
        "format": {"type": "regex", "pattern": "^(?P<label>[^.]+)"},
    },
    "reorder": {"type": "reorder", "t": 16},
    "reorder_late": {"type": "reorder", "t": 2, "late": "side"},
    "shuffle": {"type": "shuffle", "t": 16},
    "adversary": {"type": "adversary", "t": 16, "strategy": "highest", "field": "length"},
    "tumbling": _BY_PROTOCOL,
    "sliding": _BY_PROTOCOL | {"window": {"size": "6s", "slide": "4s", "lateness": "1s"}},
    "overflowing": _BY_PROTOCOL | {"window": "20s", "by": ["src", "src_port"], "max_keys": 5},
    "counted": _BY_PROTOCOL | {"window": {"count": 150}},
    "alert": {"type": "alert", "input": "tumbling", "when": "packets > 6", "windows": 2},
    "lookup": {"type": "lookup", "field": "dst_port", "path": str(_SERVICES)},
    "sort": {"type": "sort", "input": "tumbling", "by": "packets", "limit": 1},
    "dns": {"type": "dns", "max_pending": 4},
    "flows": {"type": "flows", "max_flows": 10, "active": "10s"},
    "interarrival": {"type": "interarrival", "by": "src_port", "max_keys": 10},
    "merge": {"type": "merge", "input": "tumbling.state"},
    "names": {"type": "names", "max_entries": 6},
    "named_flows": {"type": "flows", "input": "names", "max_flows": 10},
    "netflow": {"type": "netflow", "ports": 2055},
    "tcp_analysis": {"type": "tcp_analysis", "max_connections": 4},
    "tcp_rtt": {"type": "tcp_rtt", "max_pending": 4},
}


@cache
def traffic(steps=200):
    """A minute of (time, frame) pairs: whole and broken conversations, a little out of order."""
    chance, frames = random.Random(0), []
    data = a_set(256, usual_record())  # the first comes before its template, and has to wait
    exported = [datagram(9, data), v5(), datagram(9, template(9)), datagram(10, template(10), data)]
    for step in range(steps):
        time, port = step * 0.3, chance.randrange(1000, 3000)
        talk = [*handshake(time, port, step), tcp(time + 0.2, FIN, port=port)]
        frames += talk[: chance.randrange(5)]
        frames += [query(time + 0.1, port), response(time + 0.5, port)][: chance.randrange(3)]
        frames += [udp(time, bytes(chance.randrange(200)), server_port=9), arp(time)][: step % 3]
        if step % 9 == 0:
            frames.append(udp(time, exported[step // 9 % len(exported)], server_port=2055))
    frames[len(frames) // 2 : 0] = [query(1), query(70 * 365 * 86400)]  # too late, and a wrong date
    return frames


@cache
def packets() -> Batch:
    """Read-only, since batches are shared between branches."""
    batch = decoded(traffic(), Wanted(frozenset(TUNNELLED.kinds)))
    for column in batch.columns.values():
        for array in (column.values, column.missing):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False
    return batch


def nodes(names, source):
    """The `operators` of a config: these samples, and those that feed them."""
    found = {}
    for name in names:
        options = OPERATORS[name]
        if "input" in options:
            found |= nodes([options["input"].partition(".")[0]], source)
        found[name] = {"input": source, **options}
    return found


async def run_and_keep_state(config):
    """Run over all the input, but stop as at Ctrl-C before its end, so that nothing is flushed."""
    run = config.new_run()
    (source,) = (stage.source for stage in run.sources)
    read = source.read

    async def then_stop():
        async for reading in read():
            yield reading
        await until(run.sources[0].channel.empty)
        run.stop()

    source.read = then_stop
    await run.run()
