"""Stored sketches and estimators. An input is a payload and then its tag.

One that is accepted must then answer, take values, merge, and be stored again.
"""

from contextlib import suppress
from ipaddress import ip_address

from fuzz.stored import opened, with_length, without_length
from streampipe import envelope, selection
from streampipe.errors import InputError, StreampipeError
from streampipe.selection.adversary import Schedule
from streampipe.sketches import HeavyHitters, Quantiles
from streampipe.sketches.declared_state import DeclaredState
from streampipe.sketches.sampling.reservoir import Reservoir
from tests.sketches.samples import SKETCHES, stream

SHORT_RUN = 1500

_VALUES = stream(700)
_QUESTIONS = {
    "quantile": [0.5],
    "rank": [7],
    "histogram": [],
    "top": [],
    "entropy": [],
    "boundaries": [],
    "report": [],
    "release_all": [],
}


def _examples():
    makers = [sample.new for sample in SKETCHES.values()] + [
        lambda: Reservoir(16, scheme="priority"),
        lambda: selection.EquiDepthHistogram(3, 2000),
        lambda: selection.MunroPaterson(0.5, 32),
        lambda: selection.OrderCheck(32),
        lambda: selection.RandomOrderSelection(0.5, 2000),
        lambda: selection.StaggeredSelection([0.5], epsilon=0.05),
        lambda: selection.TailSelection(0.99, 2000),
    ]
    # Those that are read by compiled code get more than their share.
    for new in [*makers, *[SKETCHES[Quantiles].new, Quantiles] * 3]:
        for values in ([], _VALUES[:9], _VALUES, _VALUES / 3, _VALUES % 50):
            (sketch := new()).update(values)
            yield sketch
    for keys in (["a", "é", "a"], [ip_address("::1")], [True]):
        (sketch := HeavyHitters(4)).update(keys, 1.5)
        yield sketch
    (schedule := Schedule(8, "lowest")).admit(_VALUES[:20] / 1)
    yield schedule


_EXAMPLES = [(type(each), *opened(each.to_bytes())) for each in _examples()]
FORMATS = {tag: (kind, version) for kind, tag, version, _ in _EXAMPLES}


def seeds():
    for kind, tag, _, payload in _EXAMPLES:
        yield (without_length(payload, 4) if issubclass(kind, DeclaredState) else payload) + tag


def read(data: bytes) -> None:
    payload, tag = data[:-4], data[-4:]
    if tag not in FORMATS:  # the end was cut off
        payload, tag = data, sorted(FORMATS)[len(data) % len(FORMATS)]
    kind, version = FORMATS[tag]
    if issubclass(kind, DeclaredState):
        payload = with_length(payload, 4)
    stored = envelope.seal(tag, version, payload)
    sketch = kind.from_bytes(stored)
    _ask(sketch)
    with suppress(StreampipeError):
        sketch.admit(_VALUES / 1) if kind is Schedule else sketch.update(_VALUES)
    if hasattr(sketch, "merge"):
        sketch.merge(kind.from_bytes(stored))
    _ask(sketch)
    with suppress(InputError):
        kind.from_bytes(sketch.to_bytes())


def _ask(sketch) -> None:
    for question, arguments in _QUESTIONS.items():
        if hasattr(sketch, question):
            with suppress(StreampipeError):
                getattr(sketch, question)(*arguments)
    if hasattr(sketch, "estimate") and not hasattr(sketch, "entropy"):
        sketch.estimate()
