"""What it costs the main job to be watched: a page open in Chromium, and Prometheus scraping."""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from playwright.sync_api import Page, sync_playwright

from benchmarks.captures import generated_capture
from benchmarks.harness import ROOT, Targets, best_process, data_folder, print_table
from benchmarks.main_job import main_config, run_command

PACKETS = 20_000_000
# One pass takes about a second, which is too short for a page or a scraper to take part in.
PASSES, ROUNDS = 8, 2
_CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
_LAST_DRAWN = """() => document.querySelector('[data-title="packets"] .plot')?.data?.[0].x.at(-1)"""


class Timing(NamedTuple):
    seconds: float
    cpu_seconds: float
    scrapes: int
    redraws: int
    """How often the page was seen to have drawn a newer window."""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def with_views(config: dict, page_port: int, metrics_port: int) -> dict:
    views = {
        "page": {"type": "dashboard", "input": "stats", "listen": page_port},
        "metrics": {"type": "prometheus", "input": "stats", "listen": metrics_port},
    }
    return {**config, "sinks": config["sinks"] | views}


def long_job(passes: int) -> dict:
    config = main_config(generated_capture(PACKETS))
    config["sources"]["wire"]["path"] = [config["sources"]["wire"]["path"]] * passes
    config["operators"]["looped"] = {"type": "looped", "input": "wire"}
    config["operators"]["ordered"]["input"] = "looped"
    return config


@contextmanager
def prometheus_scraping(port: int) -> Iterator[None]:
    job = {"job_name": "bench", "static_configs": [{"targets": [f"127.0.0.1:{port}"]}]}
    config = {"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "prometheus.yml").write_text(json.dumps(config))
        command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        command.append(f"--web.listen-address=127.0.0.1:{free_port()}")
        with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as server:
            try:
                yield
            finally:
                server.kill()


def timed_run(config: dict, page: Page | None = None) -> Timing:
    report = data_folder() / "views-report.json"
    arguments = [*run_command(config, "views")[-2:], "--report", str(report)]
    began, cpu_before, drawn = time.perf_counter(), sum(os.times()[2:4]), set()
    with subprocess.Popen(
        [sys.executable, "-m", "benchmarks.looped", *arguments],
        cwd=ROOT,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        if page and page.url == "about:blank":
            serving = next(line for line in process.stderr if line.startswith("page: serving"))
            page.goto(serving.split()[-1])
        while True:
            try:
                process.wait(0.5 if page else None)
                break
            except subprocess.TimeoutExpired:
                drawn.add(page.evaluate(_LAST_DRAWN))
        seconds = time.perf_counter() - began
        if process.returncode:
            raise RuntimeError(process.stderr.read())
    nodes = json.loads(report.read_text())["nodes"]
    assert nodes["stats"]["absorbed"] == PACKETS * len(config["sources"]["wire"]["path"])
    scrapes = nodes["metrics"]["gauges"]["scrapes"] if page else 0
    return Timing(seconds, sum(os.times()[2:4]) - cpu_before, scrapes, max(0, len(drawn) - 1))


def main() -> None:
    ports = free_port(), free_port()
    tiny = main_config(generated_capture(1000))
    start_up = [
        best_process(run_command(config, "views")).seconds
        for config in (tiny, with_views(tiny, *ports))
    ]
    alone, watched = [], []
    with prometheus_scraping(ports[1]), sync_playwright() as playwright:
        path = shutil.which("chromium")
        browser = playwright.chromium.launch(executable_path=path, args=_CHROMIUM_FLAGS)
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        timed_run(with_views(long_job(2), *ports), page)  # opens the page, which then stays open
        for _ in range(ROUNDS):
            alone.append(timed_run(long_job(PASSES)))
            watched.append(timed_run(with_views(long_job(PASSES), *ports), page))
    best = {"alone": min(alone), "watched": min(watched)}
    print_table(
        [f"{PACKETS * PASSES:,} packets", "seconds", "CPU seconds", "scrapes", "redraws"],
        [[name, f"{run[0]:.2f}", f"{run[1]:.2f}", *run[2:]] for name, run in best.items()],
    )
    print(
        f"The two sinks add {start_up[1] - start_up[0]:.2f} s to a start-up of {start_up[0]:.2f} s."
    )
    targets = Targets()
    lost = 1 - best["alone"].seconds / best["watched"].seconds
    targets.at_most("speed lost while watched, %", 100 * lost, 10)
    targets.at_least("scrapes during the run", best["watched"].scrapes, 3)
    targets.at_least("redraws during the run", best["watched"].redraws, 2)
    targets.finish()


if __name__ == "__main__":
    main()
