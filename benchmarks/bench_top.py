"""What `top`'s screen costs a replay, beside the same replay into a pipe."""

import os
import pty
import subprocess
import sys
import termios
import time
from pathlib import Path

from benchmarks.captures import generated_capture
from benchmarks.dns_capture import dns_capture
from benchmarks.harness import Targets, best_process, print_table

ROUNDS = 2


def top_command(path: Path, speed: float) -> list[str]:
    return [sys.executable, "-m", "streampipe", "top", str(path), "--speed", str(speed)]


def on_screen(command: list[str]) -> tuple[float, float]:
    """Seconds until the screen says that the input has ended, and until it has the whole table."""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    began, times = time.perf_counter(), []
    environment = {**os.environ, "TERM": "xterm-256color"}
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, env=environment) as process:
        os.close(theirs)
        seen = b""
        for awaited in (b"input ended", b"whole file"):
            while awaited not in seen:
                seen = seen[-100:] + os.read(ours, 1 << 16)
            times.append(time.perf_counter() - began)
        process.kill()
    os.close(ours)
    return times[0], times[1]


def main() -> None:
    traffic, dns = generated_capture(20_000_000), dns_capture(4_000_000)
    targets, rows = Targets(), []
    for name, path, speed in (
        ("20 M packets, flat out", traffic, 0),
        ("4 M of DNS, flat out", dns, 0),
        ("20 M packets, paced at 2 M/s", traffic, 2),
    ):
        command = top_command(path, speed)
        piped = best_process(command, repeats=ROUNDS).seconds
        ended, answered = min(on_screen(command) for _ in range(ROUNDS))
        rows.append([name, *(f"{seconds:.2f}" for seconds in (piped, ended, answered))])
        targets.at_least(f"{name}: share of the speed in a pipe", piped / ended, 0.8)
    print_table(["seconds", "in a pipe", "on the screen", "with the whole file's table"], rows)
    targets.finish()


if __name__ == "__main__":
    main()
