"""Seeded traffic with a planted cause, and whether `explain` names it first."""

import asyncio
from ipaddress import ip_address
from pathlib import Path

import numpy as np

from streampipe import Batch, Column, Kind, Pipeline
from streampipe.batch.addresses import ADDRESS
from streampipe.history import History, explain

CAUSES = ("flood", "slow server", "heavy host", "vanished service", "nothing")
START, SECONDS, RECORDS = 1_767_607_200, 240, 24_000
SERVERS = np.array([0.3, 0.2, 0.15, 0.1, 0.1, 0.08, 0.07])


def traffic(cause: str, seed: int) -> tuple[Batch, object]:
    """The cause begins half way. Also returns the key that names it."""
    random = np.random.default_rng(seed)
    second = random.uniform(0, SECONDS, RECORDS)
    server = random.choice(len(SERVERS), RECORDS, p=SERVERS)
    clients = random.integers(1 << 24, 190 << 24, 5000)
    src = clients[random.zipf(1.2, RECORDS) % len(clients)]
    length = np.where(random.random(RECORDS) < 0.5, 1500, random.integers(60, 600, RECORDS))
    ms = random.lognormal(2 + server / 4, 0.8)
    victim, key = int(random.integers(len(SERVERS))), None
    hit, rows = (server == victim) & (second >= SECONDS / 2), np.arange(RECORDS)
    if cause == "slow server":
        ms, key = np.where(hit, ms * random.uniform(2, 6), ms), victim
    elif cause == "vanished service":
        rows, key = rows[~hit], victim
    elif cause != "nothing":
        count, network = int(RECORDS * random.uniform(0.08, 0.4)), 0xC6000000 + (seed % 250 << 16)
        spread = random.integers(0, 1 << 16, count) if cause == "flood" else np.full(count, 7)
        key = f"{ip_address(network)}/16" if cause == "flood" else f"{ip_address(network + 7)}"
        added = {
            "second": random.uniform(SECONDS / 2, SECONDS, count),
            "server": np.full(count, victim),
            "src": network + spread,
            "length": np.full(count, random.choice([200, 1500])),
            "ms": random.lognormal(2 + victim / 4, 0.8, count),
        }
        columns = zip((second, server, src, length, ms), added.values(), strict=True)
        second, server, src, length, ms = map(np.concatenate, columns)
        rows = np.arange(len(second))
    words = np.zeros((len(second), 4), ">u4")
    words[:, 2], words[:, 3] = 0xFFFF, src
    columns = {
        "ts": Column(Kind.TIME, START * 10**9 + (second * 1e9).astype(np.int64)),
        "src": Column(Kind.ADDRESS, words.view(ADDRESS).ravel()),
    }
    batch = Batch(columns | {"server": server, "length": length, "ms": ms})
    return batch.take(rows[np.argsort(second[rows])]), key


def store(path: Path, batch: Batch) -> None:
    metrics = {
        "packets": {"type": "count"},
        "bytes": {"type": "sum", "field": "length"},
        "size": {"type": "quantiles", "field": "length"},
        "ms": {"type": "quantiles", "field": "ms"},
        "talkers": {"type": "top", "field": "src", "weight": "length"},
        "networks": {"type": "prefixes", "field": "src"},
    }
    stats = {"type": "aggregate", "input": "in", "window": 10, "by": "server", "metrics": metrics}
    config = {
        "sources": {"in": {"type": "records", "items": [batch]}},
        "operators": {"stats": stats},
        "sinks": {"kept": {"type": "history", "input": "stats", "path": path}},
    }
    asyncio.run(Pipeline.from_dict(config).run())


def trial(cause: str, seed: int, folder: Path) -> tuple[bool, list[dict]]:
    batch, key = traffic(cause, seed)
    store(path := folder / f"{cause}-{seed}.db", batch)
    findings = explain(History(path), START + SECONDS // 2, START + SECONDS)
    if cause == "nothing" or not findings:
        return cause == "nothing" and not findings, findings
    named = findings[0]["key"] in (key, f"{key}/32")
    return named and (findings[0]["kind"] == "level") == (cause == "slow server"), findings
