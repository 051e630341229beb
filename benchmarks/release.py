"""The latest release as a peer. It is built once, from this repository's history."""

import subprocess
import sys

from benchmarks.harness import ROOT, STREAMPIPE, data_folder

COMMIT = "38b7c10"


def release_python() -> list[str]:
    """A Python command that imports the release's `streampipe`, whatever its working directory."""
    folder = data_folder() / f"release-{COMMIT}"
    if not (folder / "built").exists():
        folder.mkdir(exist_ok=True)
        archive = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        build = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"]
        subprocess.run(build, cwd=folder, check=True)
        (folder / "built").touch()
    return ["env", f"PYTHONPATH={folder}", sys.executable, "-P"]


def on_release(command: list[str]) -> list[str]:
    """The same `streampipe` command line, run by the release."""
    return [*release_python(), "-m", "streampipe", *command[len(STREAMPIPE) :]]
