"""Stored quantile sketches. An input is a payload and then its format, or 0 for a keyed store.

The sketches are small, so that a mutation is likely to reach the grid and the buffer.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np

from fuzz.sanitizer import exact_bytes
from fuzz.stored import opened
from streampipe.errors import InputError
from streampipe.sketches import Quantiles
from streampipe.sketches.quantiles._storage import load
from streampipe.sketches.quantiles._store import Store

SHORT_RUN = 1000

_SETTINGS = (0.0, 0.5, 0.999, 1.0), 512
_FIXTURES = Path(__file__).resolve().parents[2] / "tests" / "sketches"
_SQUARES = np.arange(5000) ** 2 % 4999
_STREAMS = [_SQUARES % 40, _SQUARES - 99, _SQUARES << 50, _SQUARES / 8, 1.1 ** (_SQUARES - 2500)]


def _filled(values, weights):
    """Three keys: one with a summary and waiting values, one with only those, and an empty one."""
    store = Store(*_SETTINGS)
    store.grow(3)
    store.update(np.array([0, 0, 1]), np.array([0, 4994, 4997, 5000]), values, weights)
    return store


def seeds():
    for path in sorted(_FIXTURES.glob("quantiles_*.v*")):
        _, version, payload = opened(path.read_bytes())
        yield payload + bytes([version])
    for values in _STREAMS:
        for weights in (None, _SQUARES % 3 << 40):
            yield _filled(values, weights).dump() + b"\0"


def read(data: bytes) -> None:
    payload, version = exact_bytes(data[:-1]), sum(data[-1:]) % 3
    if version:
        store = Store(*_SETTINGS)
        store.append(sketch := load(Quantiles, version, payload))
        sketch.rank(7), sketch.histogram()
    else:
        store = Store.load(*_SETTINGS, payload)
    ids = np.arange(min(len(store), 4))
    _ask(store, ids)
    values = _STREAMS[len(data) % len(_STREAMS)]
    twin = _stored_again(store)
    with suppress(InputError):  # A forged weight may be near the limit.
        store.merge(twin, np.zeros(len(store), np.int64))
        for count in (3, len(values)):
            for group in ids:
                store.update(ids[group : group + 1], np.array([0, count]), values, None)
    _ask(_stored_again(store), ids)


def _stored_again(store):
    try:
        return Store.load(*_SETTINGS, store.dump())
    except InputError as error:
        if "counts are huge" in str(error):  # forged NaNs have added up
            raise
        raise AssertionError("a store refused its own bytes") from error


def _ask(store, ids) -> None:
    found = store.report(ids, _SETTINGS[0])
    found.json(), store.histograms(ids, 5)
    for row in found.dicts():
        assert all(
            each["value"] is None or each["lower"] <= each["value"] <= each["upper"] for each in row
        )
