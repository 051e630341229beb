"""Start-up time, beside that of importing numpy."""

import sys

from benchmarks.captures import generated_capture
from benchmarks.harness import STREAMPIPE, Targets, best_process, print_table

commands = {
    '`python -c "import numpy"`': [sys.executable, "-c", "import numpy"],
    "`--help`": [*STREAMPIPE, "--help"],
    "`summary` of 1,000 packets": [*STREAMPIPE, "summary", str(generated_capture(1000))],
}
times = {name: best_process(command, repeats=20).seconds for name, command in commands.items()}
print_table(["command", "ms"], [[name, round(seconds * 1000)] for name, seconds in times.items()])
(_, baseline), *ours = times.items()
targets = Targets()
for name, seconds in ours:
    targets.at_most(f"{name} over numpy", seconds / baseline, 3)
targets.finish()
