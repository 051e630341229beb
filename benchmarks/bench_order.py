"""The main job over finished files in every kind of order, beside the release on an ordered one."""

from pathlib import Path

from benchmarks.bench_main import MILLION, best_in_turns
from benchmarks.captures import generated_capture, slow_link, write_capture
from benchmarks.harness import Targets, data_folder, print_table
from benchmarks.main_job import main_config, run_command
from benchmarks.release import on_release
from streampipe.sources.generators.traffic import Traffic

PACKETS, FILES = 20 * MILLION, 100
QUIET_RATE = 50_000
MEMORY_CAP_MB = 250


def overlapping(rate: float) -> Path:
    """A capture for each of many taps, all over the same time."""
    folder = data_folder() / f"taps-{PACKETS}-{rate:g}"
    folder.mkdir(exist_ok=True)
    for tap in range(FILES):
        if not (path := folder / f"{tap}.pcap").exists():
            share = {"packets": PACKETS // FILES, "rate": rate / FILES}
            write_capture(path, Traffic(**share, hosts=100_000, disorder=0, seed=tap))
    return folder / "*.pcap"


def shuffled(packets: int) -> Path:
    """At 5,000 packets a second, so that ten times the input has ten times the windows."""
    if not (path := data_folder() / f"shuffled-{packets}.pcap").exists():
        write_capture(path, Traffic(packets=packets, rate=5000, hosts=100_000), shuffled=True)
    return path


def job(name: str, path: Path, packets: int = PACKETS) -> tuple[int, list[str]]:
    return packets, run_command(main_config(path), f"order-{name}")


def main() -> None:
    jobs = {}
    for link, rate in {"busy": 1e6, "quiet": QUIET_RATE}.items():
        capture = generated_capture(PACKETS) if link == "busy" else slow_link(PACKETS)
        jobs[f"{link}, ordered"] = job(link, capture)
        jobs[f"{link}, ordered, the release"] = PACKETS, on_release(job(link, capture)[1])
        jobs[f"{link}, {FILES} files"] = job(f"{link}-taps", overlapping(rate))
    for packets in (2 * MILLION, PACKETS):
        name = f"shuffled, {packets // MILLION} M"
        jobs[name] = job(f"shuffled-{packets}", shuffled(packets), packets)
    runs = {name: run for name, (_, run) in best_in_turns(jobs).items()}
    print_table(
        ["input", "seconds", "peak MB"],
        [[name, f"{run.seconds:.2f}", f"{run.peak_mb:.0f}"] for name, run in runs.items()],
    )
    targets = Targets()
    for link in ("busy", "quiet"):
        released = runs[f"{link}, ordered, the release"].seconds
        for shape, share in {"ordered": 0.9, f"{FILES} files": 0.5}.items():
            kept = released / runs[f"{link}, {shape}"].seconds
            targets.at_least(f"{link}, {shape}: speed over the release's, ordered", kept, share)
    small, large = runs["shuffled, 2 M"], runs["shuffled, 20 M"]
    targets.at_most("shuffled: time, 20 M over 2 M", large.seconds / small.seconds, 15)
    targets.at_most("peak MB", max(run.peak_mb for run in runs.values()), MEMORY_CAP_MB)
    targets.finish()


if __name__ == "__main__":
    main()
