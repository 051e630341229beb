"""Live senders with wrong clocks, on a simulated wall clock."""

import random
from collections import Counter, defaultdict

import numpy as np
import pytest

from streampipe import Batch, Column, Kind
from streampipe.batch.times import parse_time
from streampipe.component.state import pack, unpack
from tests.support import SECOND, T0, Rig

STEP = 0.1
METRICS = {"n": {"type": "count"}, "right": {"type": "count", "where": "right"}}


class Probe:
    """An aggregate, driven as the runtime would. Times are true seconds since T0."""

    def __init__(self, began=0.0, skew=0.0, resumable=False, **window):
        self.options = {"type": "aggregate", "window": {"size": 10} | window, "metrics": METRICS}
        self.skew, self.resumable = skew, resumable
        self.rows, self.dropped, self.closed_at = [], Counter(), {}
        self._start(began)

    def _start(self, at):
        self.began = self.time = at
        wall = T0 + round((at + self.skew) * SECOND)
        self.rig = Rig(self.options, live=True, wall_clock=wall, resumable=self.resumable)

    def restart(self, at):
        saved = pack(self.rig.operator.save())
        self.dropped += self.rig.tally.dropped
        self._start(at)
        self.rig.operator.restore(unpack(saved))

    def run(self, arrivals, until):
        """`arrivals` are (when it comes, its date, whether its sender's clock is right)."""
        by_step = defaultdict(list)
        for at, date, right in sorted(arrivals):
            by_step[int(at / STEP) + 1].append((date, right))
        for step in range(round(self.time / STEP) + 1, round(until / STEP) + 1):
            self.time, context = step * STEP, self.rig.context
            context.now = self.time - self.began
            context.wall_clock = T0 + round((self.time + self.skew) * SECOND)
            if records := by_step.get(step):
                dates, right = zip(*records, strict=True)
                times = Column(Kind.TIME, T0 + (np.array(dates) * SECOND).astype(np.int64))
                self._keep(self.rig.feed(Batch({"ts": times, "right": right})))
            self._keep(self.rig._rows(self.rig.operator.poll()) + self.rig.tick(context.now))
        return self

    def end(self):
        self._keep(self.rig.flush(interrupted=True))
        self.dropped += self.rig.tally.dropped
        return self

    def _keep(self, rows):
        for row in rows:
            row["start"] = (parse_time(row["window_start"]) - T0) // SECOND
            self.closed_at.setdefault(row["start"], self.time)
            self.rows.append(row)

    def column(self, name):
        return [row.get(name) for row in self.rows]


def sender(start, end, skew=0.0, delay=0.01, every=0.25):
    return [(at + delay, at + skew, not skew) for at in np.arange(start + 0.02, end, every)]


AHEAD = {
    "one record": [(15, 615, False)],
    "the first record": [(0, 600, False)],
    "a burst": [(15 + n / 1000, 615 + n / 10, False) for n in range(1000)],
    "one sender in five": sender(0, 60, skew=30, every=1),
    "just ahead": sender(0, 60, skew=0.6, every=1),
    "years ahead": sender(0, 60, skew=2e9, every=1),
}


@pytest.mark.parametrize("ahead", AHEAD)
@pytest.mark.parametrize("probe_skew", [0, -900, 900, 86_400 * 30])
@pytest.mark.parametrize("window", [{}, {"lateness": 1}], ids=["default", "lateness"])
def test_records_dated_ahead_make_no_others_late(ahead, probe_skew, window):
    probe = Probe(skew=probe_skew, **window).run(sender(0, 60) + AHEAD[ahead], until=60)
    assert [(row["start"], row["right"]) for row in probe.rows[:5]] == [
        (start, 40) for start in range(0, 50, 10)
    ]
    assert all(probe.closed_at[start] < start + 13 for start in range(0, 50, 10))
    assert not any(probe.column("partial")[1:])
    assert not probe.end().dropped


def test_a_warning_shows_a_record_that_is_ahead(caplog):
    Probe().run(sender(0, 20) + AHEAD["one record"], until=20)
    assert "dated 10m ahead" in caplog.text
    assert "2026-01-05T10:10:15Z" in caplog.text


def test_a_checkpoint_keeps_no_wrong_clock():
    probe = Probe().run(sender(0, 16) + AHEAD["a burst"], until=16.5)
    probe.restart(17)
    probe.run([(17, 700, False), *sender(19, 60)], until=60).end()
    assert [row["right"] for row in probe.rows[:6]] == [40, 28, 40, 40, 40, 40]
    assert not probe.dropped


def test_time_steps_back_when_a_right_sender_joins_one_that_is_ahead():
    probe = Probe().run(sender(0, 100, skew=600) + sender(35, 100), until=100).end()
    assert not probe.dropped
    assert sum(probe.column("right")) == len(sender(35, 100))
    assert [row["right"] for row in probe.rows if 40 <= row["start"] < 90] == [40] * 5
    assert probe.closed_at[50] < 62


def test_windows_close_again_after_the_probes_own_clock_steps_back():
    probe = Probe().run(sender(0, 30), until=30)
    probe.skew = -3600
    probe.run(sender(30, 150), until=150)
    assert [row["n"] for row in probe.rows] == [40] * 14


@pytest.mark.parametrize("offset", [-86_400 * 400, 86_400 * 400], ids=["old", "future"])
def test_a_fast_backfill_with_a_sender_ahead_loses_nothing(offset):
    dates = [(n + 30 * (n % 5 == 0)) + offset for n in range(20_000)]
    probe = Probe(max_open=256).run([(n / 5000, at, True) for n, at in enumerate(dates)], until=8)
    assert len(probe.rows) > 1990
    assert not any(probe.column("partial")[1:])
    assert not probe.end().dropped


def test_a_second_backfill_of_earlier_records_is_read():
    first = [(0.5, n - 90_000, True) for n in range(500)]
    probe = Probe().run(first + [(5, at - 5000, True) for _, at, _ in first], until=8).end()
    assert (sum(probe.column("n")), probe.dropped) == (1000, {})


def test_a_writer_that_flushes_rarely_loses_records_only_until_its_delay_repeats(caplog):
    flushed = [((at // 5 + 1) * 5, date, right) for at, date, right in sender(0, 120)]
    probe = Probe(size=2).run(flushed, until=121).end()
    assert [row["n"] for row in probe.rows if row["start"] >= 10] == [8] * 55
    assert not probe.dropped or "Set the window's lateness to" in caplog.text


def test_a_very_slow_sender_does_not_hold_up_the_rest_and_the_cure_is_named(caplog):
    arrivals = sender(0, 60) + sender(-300, -240, delay=300, every=2)
    probe = Probe().run(arrivals, until=60)
    assert probe.closed_at[40] < 52
    assert probe.end().dropped["late"] > 20
    cure = probe.rig.operator.gauges()["lateness_needed"]
    assert "Set the window's lateness to 6m" in caplog.text
    assert not Probe(lateness=cure).run(arrivals, until=60).end().dropped


def test_the_first_window_and_one_that_spans_a_restart_are_partial():
    probe = Probe(began=9).run(sender(9, 25), until=25)
    probe.restart(27)
    probe.run(sender(27, 41), until=42)
    assert probe.column("partial") == [True, None, True, None]


def test_a_restart_loses_nothing_from_a_source_that_keeps_its_records():
    probe = Probe(began=9, resumable=True).run(sender(9, 25), until=25)
    probe.restart(27)
    probe.run([(max(at, 27), *rest) for at, *rest in sender(25, 41)], until=42)
    assert probe.column("partial") == [True, None, None, None]


def test_a_first_window_that_began_after_the_run_is_whole():
    assert Probe(began=5).run(sender(13, 21), until=22).column("partial") == [None]


def test_silence_gives_empty_rows_on_time():
    probe = Probe(empty=True).run(sender(0, 10) + sender(55, 70), until=72)
    assert probe.column("n") == [40, 0, 0, 0, 0, 20, 40]
    assert all(at < start + 12 for start, at in probe.closed_at.items())


@pytest.mark.parametrize("skew", [0, -900, 900])
def test_a_link_that_is_down_from_the_start_gives_empty_rows(skew):
    probe = Probe(began=5, skew=skew, empty=True).run(sender(35, 60), until=62)
    assert probe.column("n") == [0, 0, 0, 20, 40, 40]
    assert probe.column("partial")[:3] == [True, None, None]


def test_kernel_drops_are_counted_in_the_window_of_the_backlogs_end():
    probe = Probe(began=-1).run(sender(0, 8), until=8)
    probe.time = 31  # it was stopped, and the kernel kept only what came by 12
    probe.began += 23
    probe.rig.operator.note_loss(76, T0 + 31 * SECOND)
    backlog = [(31, date, right) for _, date, right in sender(8, 12)]
    probe.run(backlog + sender(31, 50), until=52)
    assert [(row["start"], row.get("lost"), row.get("partial")) for row in probe.rows] == [
        (0, None, None),
        (10, 76, None),
        (30, None, True),
        (40, None, None),
    ]


@pytest.mark.parametrize("seed", range(25))
def test_no_record_of_a_right_and_timely_sender_is_lost(seed):
    chance = random.Random(seed)
    allowance, arrivals = chance.choice([1, 5, 20]), []
    for index in range(chance.randint(2, 6)):
        skew = chance.choice([0, 0, 0.4, 3, 45, 600, 1e8, -2, -45, -7200]) if index else 0
        stall = chance.uniform(0, 150)
        pause = sorted(chance.uniform(0, 200) for _ in range(2))
        for at, date, right in sender(0, 200, skew, 0, chance.choice([0.2, 1, 4])):
            at = max(at, stall + allowance * 0.85) if stall <= at < stall + allowance else at
            if not (index % 2 == seed % 2 and pause[0] < at < pause[1]):
                arrivals.append((at + chance.uniform(0, allowance * 0.04), date, right))
    probe = Probe(size=chance.choice([1, 2, 10]), lateness=allowance)
    probe.run(arrivals, until=round(chance.uniform(20, 180)))
    probe.restart(probe.time)
    probe.run(arrivals, until=225).end()
    assert sum(probe.column("right")) == sum(right for _, _, right in arrivals)
