import contextlib
from pathlib import Path

import numpy as np
import pytest

from streampipe.envelope import seal, unseal
from streampipe.errors import InputError
from streampipe.sketches.quantiles.sketch import Quantiles


def sample(scale):
    """Past its budget, with weighted values still waiting."""
    sketch = Quantiles([0.5, 0.99], 1024)
    sketch.update(np.arange(5000) * 7919 % 5000 * scale)
    sketch.update([-scale, 2 * scale], weights=[3, 4])
    sketch.update(np.nan)
    return sketch


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(("name", "scale"), [("integers", 3), ("floats", 0.1)])
def test_every_format_version_still_loads(name, scale, version):
    stored = (Path(__file__).parent / f"quantiles_{name}.v{version}").read_bytes()
    sketch = Quantiles.from_bytes(stored)
    assert (sketch.targets, sketch.max_bytes) == ((0.5, 0.99), 1024)
    assert (sketch.count, sketch.skipped, sketch.min, sketch.max) == (5007, 1, -scale, 4999 * scale)
    median = sketch.quantile(0.5)
    assert 2400 * scale < median.lower <= 2496 * scale <= median.upper < 2600 * scale
    again = Quantiles.from_bytes(sketch.to_bytes())
    assert (again.histogram(100), again.nbytes) == (sketch.histogram(100), sketch.nbytes)
    assert (sketch.to_bytes() == stored) == (version == 2)


def test_damage_is_refused():
    stored = sample(1).to_bytes()
    for damaged in (b"", stored[:-1], stored[:40] + b"\xff" + stored[41:], seal(b"QNTL", 1, b"")):
        with pytest.raises(InputError, match="Quantiles sketch"):
            Quantiles.from_bytes(damaged)


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("quantiles_*.v*")))
def test_forged_bytes_with_a_good_checksum_are_refused_or_harmless(path):
    version, payload = unseal(path.read_bytes(), b"QNTL", 2, "sketch")
    refused = 0
    for at in range(len(payload)):
        for byte in (0, 0x7F, 0xFF, payload[at] ^ 1):
            try:
                sketch = Quantiles.from_bytes(
                    seal(b"QNTL", version, payload[:at] + bytes([byte]) + payload[at + 1 :])
                )
            except InputError:
                refused += 1
                continue
            with contextlib.suppress(InputError):  # A forged weight may be near the limit.
                sketch.update(np.arange(300) * 0.5)
                sketch.merge(sketch)
            median = sketch.quantile(0.5)
            assert median.lower <= median.value <= median.upper
            assert Quantiles.from_bytes(sketch.to_bytes()).nbytes <= sketch.max_bytes
    assert refused > len(payload)
