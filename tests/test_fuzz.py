"""The short seeded run. `make fuzz-short` tries the same inputs under AddressSanitizer."""

import subprocess
import sys
from itertools import islice
from types import SimpleNamespace

import pytest

from fuzz import sanitizer
from fuzz.campaign import TARGETS, Campaign
from streampipe.errors import InputError

# It trusts a length, and so reads at most one byte past the end.
OVER_READING = """
#include <stddef.h>
int sum(const unsigned char *data, size_t size) {
    int total = 0;
    if (size > 1 && data[0] <= size)
        for (size_t i = 1; i <= data[0]; i++) total += data[i];
    return total;
}
"""
ITS_TARGET = """
import ctypes, pathlib, types
import numpy as np
from fuzz import campaign, sanitizer

def read(data):
    array = np.frombuffer(sanitizer.{exact}(data), np.uint8)
    ctypes.CDLL("./planted.so").sum(ctypes.c_void_p(array.ctypes.data), ctypes.c_size_t(len(data)))

planted = campaign.Campaign(types.SimpleNamespace(seeds=lambda: [b"\\5hello"], read=read))
campaign.work(planted, planted.inputs(sanitizer.Coverage()), pathlib.Path(), 60)
"""


@pytest.mark.filterwarnings("ignore::ruamel.yaml.error.ReusedAnchorWarning")
@pytest.mark.parametrize("name", TARGETS)
def test_a_parser_gives_a_result_or_a_clear_error(name):
    campaign = Campaign.named(name)
    seeds, inputs = len(list(campaign.target.seeds())), campaign.inputs()
    for data in islice(inputs, seeds):
        campaign.attempt(data)
    assert campaign.refused == 0, "the seeds must be good, or their mutations get nowhere"
    for data in islice(inputs, campaign.target.SHORT_RUN - seeds):
        campaign.attempt(data)
    assert campaign.tried > 2 * seeds
    assert campaign.faults == {}


def test_an_exception_that_is_not_ours_is_a_fault():
    def read(data):
        if len(data) > 20:
            raise InputError("too long")
        return data[3]

    campaign = Campaign(SimpleNamespace(seeds=lambda: [b"hello"], read=read))
    for data in islice(campaign.inputs(), 300):
        campaign.attempt(data)
    ((place, data),) = campaign.faults.items()
    assert place.startswith("IndexError at test_fuzz.py:")
    assert len(data) < 4
    assert campaign.refused


@pytest.mark.parametrize("exact", ["exact_buffer", "exact_bytes"])
def test_a_planted_over_read_of_one_byte_is_caught(exact, tmp_path):
    if not sanitizer.runtime():
        pytest.skip("gcc's AddressSanitizer is not installed")
    (tmp_path / "planted.c").write_text(OVER_READING)
    sanitizer.build_coverage()
    sanitizer.compile_checked(tmp_path / "planted.c", tmp_path / "planted.so")
    command = [sys.executable, "-c", ITS_TARGET.format(exact=exact)]
    environment = sanitizer.environment() | {"PYTHONPATH": str(sanitizer.ROOT)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert "ERROR: AddressSanitizer" in done.stderr
    assert "READ of size 1" in done.stderr
    fatal = (tmp_path / "fatal").read_bytes()
    assert fatal[0] == len(fatal)
