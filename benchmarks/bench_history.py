"""A month of the main job's 10 s windows: its size, the time to ask it, and the cost of storing."""

import random
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from benchmarks import incidents
from benchmarks.bench_main import MILLION, best_in_turns
from benchmarks.captures import generated_capture, slow_link
from benchmarks.harness import (
    STREAMPIPE,
    Targets,
    best_process,
    data_folder,
    print_table,
    run_process,
)
from benchmarks.main_job import main_config, run_command
from streampipe.component import Context
from streampipe.component.parser import Rules
from streampipe.formats.state import StateParser
from streampipe.history.database import Database
from streampipe.history.writer import Retention, Writer
from streampipe.window_state import WindowState

SECOND, DAY, DAYS, PACKETS = 10**9, 86_400, 30, 20 * MILLION
START = incidents.START


def job(name: str, sink: dict | None, capture: Path, size: str) -> list[str]:
    config = main_config(capture)
    config["operators"]["stats"]["window"] = size
    config["sinks"] |= {"kept": sink | {"input": "stats"}} if sink else {}
    return run_command(config, f"history-{name}")


def month() -> Path:
    """The 40 windows of a real run, stored again and again under later times."""
    if (path := data_folder() / "month.db").exists():
        return path
    stored = data_folder() / "windows.state"
    run_process(job("states", {"type": "state", "path": str(stored)}, slow_link(PACKETS), "10s"))
    parser, data, states = StateParser(Context(), "", Rules()), memoryview(stored.read_bytes()), []
    while len(data):
        batch, taken = parser.parse(data, True)
        states, data = (
            states + list(map(WindowState.from_bytes, batch["state"].values)),
            data[taken:],
        )
    with closing(Database(draft := path.with_suffix(".part"), writable=True)) as database:
        database.prepare()
        writer = Writer(database, Retention(None, DAY * SECOND, None), Context())
        for n in range(DAYS * DAY // 10):
            start = (START + 10 * n) * SECOND
            writer.store(replace(states[n % len(states)], window=(start, start + 10 * SECOND)))
        writer.finish()
    return draft.rename(path)


def storing(targets: Targets) -> None:
    path = data_folder() / "stored.db"
    for link, capture in {"busy": generated_capture(PACKETS), "quiet": slow_link(PACKETS)}.items():
        size = "1s" if link == "busy" else "10s"
        kept = job(link, {"type": "history", "path": str(path)}, capture, size)
        jobs = {
            "plain": (PACKETS, job(f"{link}-plain", None, capture, size)),
            "stored": (PACKETS, ["sh", "-c", f'rm -f "{path}"*; exec "$@"', "sh", *kept]),
        }
        plain, stored = (run.seconds for _, run in best_in_turns(jobs).values())
        targets.at_most(f"time with storing over without, {link} link", stored / plain, 1.1)


def asking(targets: Targets) -> None:
    path, chance, end = month(), random.Random(0), DAYS * DAY
    ranges = [(0, end), (10, end - 10), (3900, end - 310), (end - DAY + 10, end - 10)]
    ranges += [tuple(sorted(chance.sample(range(end), 2))) for _ in range(6)]
    command = [*STREAMPIPE, "history", str(path), "--json"]
    slowest = max(
        best_process([*command, "--from", START + a, "--to", START + b], repeats=2).seconds
        for a, b in ranges
    )
    start_up = best_process([*STREAMPIPE, "summary", str(generated_capture(1000))]).seconds
    targets.at_most("MB for 30 days", path.stat().st_size / 1e6, 600)
    targets.at_most("the slowest range over summary's start-up", slowest / start_up, 5)


def explaining(targets: Targets) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for cause in incidents.CAUSES:
            right = sum(incidents.trial(cause, seed, Path(folder))[0] for seed in range(100))
            rows.append([cause, right])
            targets.at_least(f"explained: {cause}", right, 90 if cause == "nothing" else 95)
    print_table(["planted", "right, of 100"], rows)


if __name__ == "__main__":
    judged = Targets()
    for part in (storing, asking, explaining):
        part(judged)
    judged.finish()
