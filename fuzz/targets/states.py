"""State files, read and then merged. An input is JSON for a heading and a pane, and then arrays."""

import json
from contextlib import suppress
from dataclasses import replace
from functools import partial

from fuzz.stored import AFTER_JSON, opened, with_length, without_length
from fuzz.streams import parse_in_two_parts
from streampipe import envelope
from streampipe.component import Context
from streampipe.component.validation import validate_component
from streampipe.errors import InputError
from streampipe.formats.state import StateParser
from streampipe.window_state import TAG, VERSION, WindowState, state_column
from tests import samples
from tests.support import Rig

SHORT_RUN = 400


def seeds():
    for number, metric in enumerate(samples.METRICS.values()):
        if validate_component("metric", metric).mergeable:
            shape = {"by": ["src", "proto"], "window": "1h", "max_keys": 3} if number % 2 else {}
            options = {"type": "aggregate", "metrics": {"it": metric}, **shape}
            rig = Rig(options, sides=frozenset({"state"}))
            rig.feed(samples.packets().take(slice(60)))
            rig.flush()
            state = WindowState.from_bytes(bytes.fromhex(rig.sides["state"][0]["state"]))
            heading = opened(replace(state, run="first", pane=b"").to_bytes())[2][4:]
            pane = without_length(state.pane, 8)
            end = json.JSONDecoder().raw_decode(pane.decode("latin-1"))[1]
            yield b'{"heading":%b,"pane":%b}%b' % (heading, pane[:end], pane[end:])


def read(data: bytes) -> None:
    heading, _, pane = data.removeprefix(b'{"heading":').partition(b',"pane":')
    pane = pane.replace(b"}" + AFTER_JSON, AFTER_JSON, 1)
    # Two probes, so that the panes are merged and not only read.
    stored = [
        envelope.seal(TAG, VERSION, with_length(each, 4) + with_length(pane, 8))
        for each in (heading, heading.replace(b'"first"', b'"second"'))
    ]
    with suppress(InputError):  # as a file, with stray bytes between its states
        parse_in_two_parts(partial(StateParser, Context(), "input"), data[-30:].join(stored))
    rig = Rig({"type": "merge"}, sides=frozenset({"state"}))
    rig.feed(state_column(stored))
    rig.flush()
