"""The main job as a whole process, beside a Python script, tshark and a plain read."""

import shutil
import sys

from benchmarks.captures import generated_capture
from benchmarks.harness import ROOT, Run, Targets, best_of, best_process, print_table, run_process
from benchmarks.main_job import main_config, run_command

MILLION = 1_000_000
ROUNDS = 5
# The slow peers take a steady time a packet, and would need minutes for the large files.
PEER_PACKETS = MILLION


def ours(packets: int, disorder: float = 0.0, by: str = "") -> tuple[int, list[str]]:
    config = main_config(generated_capture(packets, disorder), by.split())
    return packets, run_command(config, f"main-{packets}-{disorder}-{by}")


def best_in_turns(jobs: dict[str, tuple[int, list[str]]]) -> dict[str, tuple[int, Run]]:
    """The jobs take turns, so that a slow spell of the machine falls on them all."""
    rounds = [{name: run_process(job[1]) for name, job in jobs.items()} for _ in range(ROUNDS)]
    return {name: (jobs[name][0], best_of([runs[name] for runs in rounds])) for name in jobs}


def main() -> None:
    small = str(generated_capture(PEER_PACKETS))
    script = [sys.executable, str(ROOT / "benchmarks/peers/dpkt_datasketches.py"), small]
    read = ["dd", f"if={generated_capture(20 * MILLION)}", "of=/dev/null", "bs=1M"]
    runs = {"dpkt + DataSketches": (PEER_PACKETS, best_process(script, repeats=2))}
    runs |= best_in_turns(
        {
            "plain read (`dd bs=1M`)": (20 * MILLION, read),
            **{f"streampipe, {n} M": ours(n * MILLION) for n in (1, 2, 10, 20)},
            "streampipe, 5% displaced": ours(20 * MILLION, disorder=0.05),
            "streampipe, 10,000 keys": ours(20 * MILLION, by="dst"),
        }
    )
    if shutil.which("tshark"):
        statistics = ["-z", "io,stat,1", "-z", "plen,tree", "-z", "endpoints,ip"]
        tshark = best_process(["tshark", "-n", "-q", "-r", small, *statistics], repeats=1)
        runs["tshark statistics"] = (PEER_PACKETS, tshark)

    rates = {name: packets / run.seconds for name, (packets, run) in runs.items()}
    print_table(
        ["job", "packets", "seconds", "M packets/s", "peak MB"],
        [
            [name, f"{n:,}", f"{run.seconds:.2f}", f"{rates[name] / 1e6:.3g}", f"{run.peak_mb:.0f}"]
            for name, (n, run) in runs.items()
        ],
    )
    by_size = {n: runs[f"streampipe, {n} M"][1] for n in (1, 2, 10, 20)}
    peer, full = rates["dpkt + DataSketches"], rates["streampipe, 20 M"]
    targets = Targets()
    targets.at_least("speed over the script's, 10 M", rates["streampipe, 10 M"] / peer, 100)
    targets.at_least("speed over the script's, 20 M", full / peer, 200)
    targets.at_most("time over a plain read's", rates["plain read (`dd bs=1M`)"] / full, 6)
    targets.at_least("speed kept under disorder", rates["streampipe, 5% displaced"] / full, 0.7)
    targets.at_least("speed kept with 10,000 keys", rates["streampipe, 10,000 keys"] / full, 0.25)
    targets.at_most("time, 20 M over 2 M", by_size[20].seconds / by_size[2].seconds, 11)
    targets.at_most("peak MB, 10 M", by_size[10].peak_mb, 120)
    targets.at_most("memory, 10 M over 1 M", by_size[10].peak_mb / by_size[1].peak_mb, 1.1)
    targets.at_most("memory, 20 M over 2 M", by_size[20].peak_mb / by_size[2].peak_mb, 1.1)
    targets.finish()


if __name__ == "__main__":
    main()
