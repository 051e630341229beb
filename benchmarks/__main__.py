"""Runs every benchmark, or the named ones: python -m benchmarks [NAME...]"""

import compileall
import subprocess
import sys

from benchmarks.harness import ROOT

names = sys.argv[1:] or sorted(
    path.stem.removeprefix("bench_") for path in (ROOT / "benchmarks").glob("bench_*.py")
)
# An installed package has its bytecode, and without it every process would time the compiler.
compileall.compile_dir(ROOT / "streampipe", quiet=1)
missed = []
for name in names:
    print(f"\n## {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.bench_{name}"], cwd=ROOT).returncode:
        missed.append(name)
sys.exit(f"missed a target or failed: {', '.join(missed)}" if missed else 0)
