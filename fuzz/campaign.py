"""Tries one parser on input after input. Anything but a result or a StreampipeError is a fault."""

import faulthandler
import logging
import os
import pkgutil
import signal
import sys
import time
import traceback
import warnings
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from random import Random
from types import ModuleType

from fuzz import sanitizer, targets
from fuzz.mutation import Mutator
from streampipe.errors import StreampipeError

TARGETS = [module.name for module in pkgutil.iter_modules(targets.__path__)]
# An input that takes this much processor time, even under the sanitizer, is a hang.
_HANG_SECONDS = 20


@dataclass
class Campaign:
    """`target` has `seeds()`, which gives good inputs, and `read(data)`."""

    target: ModuleType
    seed: int = 0
    tried: int = 0
    refused: int = 0
    faults: dict[str, bytes] = field(default_factory=dict)
    """The first input for each kind of exception and the line that raised it."""

    @staticmethod
    def named(name: str, seed: int = 0) -> "Campaign":
        return Campaign(import_module(f"fuzz.targets.{name}"), seed)

    def inputs(self, coverage: sanitizer.Coverage | None = None):
        """The seeds, and then mutations without end. Without `coverage` they are repeatable."""
        corpus = list(self.target.seeds())
        mutator = Mutator(Random(self.seed), corpus)
        yield from list(corpus)
        while True:
            yield (data := mutator.next())
            if coverage and coverage.grew():
                corpus.append(data)

    def attempt(self, data: bytes) -> None:
        self.tried += 1
        try:
            self.target.read(data)
        except StreampipeError:
            self.refused += 1
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if "site-packages" not in frame.filename][-1]
            place = f"{type(error).__name__} at {Path(last.filename).name}:{last.lineno}"
            if place not in self.faults:
                self.faults[place] = data
                traceback.print_exception(error, limit=-6)


def work(campaign: Campaign, inputs, folder: Path, seconds: float) -> None:
    """The input in hand is always in `folder`, where it stays if it kills the process."""
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", module="ruamel")
    faulthandler.register(signal.SIGPROF, chain=True)
    folder.mkdir(parents=True, exist_ok=True)
    began = time.monotonic()
    with open(folder / "fatal", "wb", buffering=0) as in_hand:
        for data in inputs:
            os.pwrite(in_hand.fileno(), data, 0)
            in_hand.truncate(len(data))
            signal.setitimer(signal.ITIMER_PROF, _HANG_SECONDS)
            known = len(campaign.faults)
            campaign.attempt(data)
            if len(campaign.faults) > known:
                (path := folder / f"fault-{known + 1}").write_bytes(data)
                print(f"the input is in {path}", file=sys.stderr)
            if time.monotonic() - began > seconds:
                break
    signal.setitimer(signal.ITIMER_PROF, 0)
    (folder / "fatal").unlink()
