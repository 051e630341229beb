"""The shipped unit."""

import subprocess

from tests.serving import tool
from tests.support import ROOT

UNIT = ROOT / "configs/systemd/streampipe.service"


def complaints(unit):
    """It only warns of a misspelt setting, and still exits with 0."""
    command = [tool("systemd-analyze"), "verify", unit]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    return done.returncode, [line for line in done.stderr.splitlines() if unit.name in line]


def test_systemd_accepts_the_unit(tmp_path):
    assert complaints(UNIT) == (0, [])
    (misspelt := tmp_path / UNIT.name).write_text(UNIT.read_text().replace("KillMode", "KilMode"))
    assert complaints(misspelt)[1]
