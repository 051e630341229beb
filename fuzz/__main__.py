"""Fuzzes parsers under AddressSanitizer, one process after another."""

import argparse
import math
import subprocess
import sys
import time
from itertools import islice
from pathlib import Path

import streampipe
from fuzz import sanitizer
from fuzz.campaign import TARGETS, Campaign, work

FINDINGS = sanitizer.ROOT / "build" / "findings"


def main() -> None:
    parser = argparse.ArgumentParser("python -m fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"by default all: {', '.join(TARGETS)}")
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--seconds", type=float, help="fuzz each this long, guided by coverage")
    length.add_argument("--replay", type=Path, metavar="FILE", help="try only this input")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    for unknown in set(given.targets) - set(TARGETS):
        parser.error(f"{unknown} is not a target")
    if sanitizer.ACTIVE:
        sys.exit(fuzz_here(given.targets[0], given))
    sanitizer.build()
    print("| target | wall s | CPU s | inputs | refused | faults |", "| --- " * 6 + "|", sep="\n")
    failed = [name for name in given.targets or TARGETS if not fuzz_in_child(name, given)]
    sys.exit(f"faults in {', '.join(failed)}. The inputs are in {FINDINGS}." if failed else 0)


def fuzz_in_child(name: str, given: argparse.Namespace) -> bool:
    flags = [f"--{key}={value}" for key, value in vars(given).items() if key != "targets" and value]
    sys.stdout.flush()
    command = [sys.executable, "-P", "-m", "fuzz", name, *flags]
    return subprocess.run(command, env=sanitizer.environment()).returncode == 0


def fuzz_here(name: str, given: argparse.Namespace) -> bool:
    assert Path(streampipe.__file__).is_relative_to(sanitizer.FOLDER), "this build is not checked"
    campaign = Campaign.named(name, given.seed)
    if given.replay:
        inputs = [given.replay.read_bytes()]
    elif given.seconds:
        inputs = campaign.inputs(sanitizer.Coverage())
    else:
        inputs = islice(campaign.inputs(), campaign.target.SHORT_RUN)
    wall, processor = time.monotonic(), time.process_time()
    work(campaign, inputs, FINDINGS / name, given.seconds or math.inf)
    spent = time.monotonic() - wall, time.process_time() - processor
    figures = [*spent, campaign.tried, campaign.refused, len(campaign.faults)]
    print(f"| {name} | " + " | ".join(f"{figure:,.0f}" for figure in figures) + " |")
    return bool(campaign.faults)


if __name__ == "__main__":
    main()
