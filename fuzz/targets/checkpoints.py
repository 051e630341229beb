"""Checkpoints, each of one sample operator. One that is accepted is run to the end of its input.

An input is a payload and then the number of its sample.
"""

import asyncio
import os
import tempfile
from functools import cache
from pathlib import Path

from fuzz.stored import opened, with_length, without_length
from streampipe import envelope
from streampipe.config.layout import read_config
from streampipe.runtime.checkpoints import TAG, VERSION
from tests import samples
from tests.support import pcap_bytes

SHORT_RUN = 150

# In memory if it can be, since each run syncs its files.
_SCRATCH = tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None)
_FOLDER = Path(_SCRATCH.name)
_CAPTURE, _OUT, _CHECKPOINT = _FOLDER / "in.pcap", _FOLDER / "out.csv", _FOLDER / "checkpoint"
_FRAMES = samples.traffic()[:160]


def _config(operators):
    return read_config(
        {
            "sources": {"wire": {"type": "pcap", "path": _CAPTURE}},
            "operators": operators,
            "sinks": {"out": {"type": "csv", "input": list(operators), "path": _OUT}},
            "checkpoint": {"path": _FOLDER, "every": "1h"},
        }
    )


@cache
def _cases():
    """For each sample: a config, and its checkpoint and output after part of the input."""
    configs = [_config(samples.nodes([name], "wire")) for name in samples.OPERATORS]
    for metric in samples.METRICS.values():
        stats = {"type": "aggregate", "input": "wire", "by": "proto", "metrics": {"it": metric}}
        configs.append(_config({"stats": stats}))
    _CAPTURE.write_bytes(pcap_bytes(_FRAMES[:100]))
    cases = []
    for config in configs:
        _CHECKPOINT.unlink(missing_ok=True)
        asyncio.run(samples.run_and_keep_state(config))
        cases.append((config, opened(_CHECKPOINT.read_bytes())[2], _OUT.read_bytes()))
    _CAPTURE.write_bytes(pcap_bytes(_FRAMES))
    return cases


def seeds():
    for number, (_, payload, _) in enumerate(_cases()):
        yield without_length(payload, 8) + bytes([number])


def read(data: bytes) -> None:
    config, _, output = _cases()[sum(data[-1:]) % len(_cases())]
    _CHECKPOINT.write_bytes(envelope.seal(TAG, VERSION, with_length(data[:-1], 8)))
    _OUT.write_bytes(output)
    run = config.new_run()
    asyncio.run(run.run())
    run.report()
