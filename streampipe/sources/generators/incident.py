"""An hour of made-up requests, in which a flood from one /16 slows one service down."""

from collections.abc import Iterator

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.addresses import ADDRESS
from streampipe.batch.column import TextColumn
from streampipe.batch.dictionary import Dictionary
from streampipe.batch.times import SECOND

SECONDS, FLOOD = 3600, (2280, 2640)
_SERVICES = {"web": 0.45, "search": 0.25, "checkout": 0.15, "login": 0.1, "billing": 0.05}
_VICTIM = 3
_CLIENTS, _FLOODERS = 0x0A000000, 0xC6120000  # 10.0.0.0/8 and 198.18.0.0/16


def requests(start: int) -> Iterator[Batch]:
    """A batch for each minute from `start`, in epoch nanoseconds."""
    random = np.random.default_rng(0)
    clients = _CLIENTS + random.integers(1 << 24, size=5000)
    for second in range(0, SECONDS, 60):
        usual = round(random.normal(12_000 + 800 * np.sin(second / 500), 150))
        extra = round(random.normal(15_000, 1500)) if FLOOD[0] <= second < FLOOD[1] else 0
        service = random.choice(len(_SERVICES), usual + extra, p=list(_SERVICES.values()))
        service[usual:] = _VICTIM
        words = np.zeros((usual + extra, 4), ">u4")
        words[:, 2] = 0xFFFF
        words[:usual, 3] = clients[random.zipf(1.15, usual) % len(clients)]
        words[usual:, 3] = _FLOODERS + random.integers(1 << 16, size=extra)
        slowed = np.where((service == _VICTIM) & bool(extra), 3, 1)
        columns = {
            "src": Column(Kind.ADDRESS, words.view(ADDRESS).ravel()),
            "service": TextColumn(service, Dictionary.of(_SERVICES)),
            "ms": random.lognormal(2.5 + service / 5, 0.6) * slowed,
        }
        times = start + np.sort(random.integers(60 * SECOND, size=usual + extra)) + second * SECOND
        shuffled = Batch(columns).take(random.permutation(usual + extra))
        yield shuffled.with_columns({"ts": Column(Kind.TIME, times)})
