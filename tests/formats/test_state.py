from pathlib import Path

import pytest

from streampipe import InputError
from streampipe.component import Context
from streampipe.component.parser import Messages
from streampipe.envelope import seal, unseal
from streampipe.formats.state import StateParser
from streampipe.window_state import TAG, VERSION, WindowState
from tests.fleet import at, states_of
from tests.support import cli, json_lines

STORED = Path(__file__).parent / "stored"


@pytest.fixture(scope="module")
def states():
    return states_of(at(1, 11, 12, 21), window="10s")


def parsed(data, step):
    parser, rest, found = StateParser(Context(), "a.state"), b"", []
    for start in range(0, len(data), step):
        rest += data[start : start + step]
        batch, taken = parser.parse(memoryview(rest), start + step >= len(data))
        found += batch["state"].values.tolist()
        rest = rest[taken:]
    assert not rest
    return found, parser.tally.dropped


@pytest.mark.parametrize("step", [1, 7, 1 << 20])
def test_damage_costs_only_the_state_that_has_it(states, step):
    first, second, third = states
    flipped = second[:60] + b"!" + second[61:]
    endless = second[:10] + b"\xff" * 8 + second[18:]
    assert parsed(first + second + third, step) == (states, {})
    for bad in (flipped, endless, second[:100], b"some other bytes"):
        assert parsed(first + bad + third, step) == ([first, third], {"bad_state": 1})
    assert parsed(first + second[:-1], step) == ([first], {"bad_state": 1})


def test_messages(states):
    parser = StateParser(Context(), "topic")
    batch = parser.parse_messages(Messages.of([states[1], b"{}", b""]))
    [row] = batch.select(["ts", "records"]).to_dicts()
    assert row == {"ts": "2026-01-05T10:00:20Z", "records": 2}
    assert parser.tally.dropped == {"bad_state": 2}


def test_a_heading_is_checked_even_when_the_checksum_matches(states):
    _, payload = unseal(states[0], TAG, VERSION, "state")
    for bad in (b"", payload[:20], payload.replace(b'"records": 1', b'"records":-1', 1)):
        with pytest.raises(InputError, match="damaged"):
            WindowState.from_bytes(seal(TAG, VERSION, bad))
    with pytest.raises(InputError, match="Upgrade"):
        WindowState.from_bytes(seal(TAG, VERSION + 1, payload))


def test_version_1_stays_readable():
    done = cli("merge", STORED / "two_probes.state.v1")
    assert json_lines(done.stdout) == json_lines((STORED / "two_probes.jsonl").read_text())
    assert "duplicates left out: 1" in done.stderr
