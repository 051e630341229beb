"""All that a release offered is still there. Additions are free."""

import json

import pytest

from streampipe.sketches import Quantiles
from tests.release import RELEASES
from tests.release.compatibility import CORRECTED_DEFAULTS, losses
from tests.release.surface import declared_surface, observed_surface

DECLARED = ("python", "yaml", "command")
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def recorded(release):
    return json.loads((release / "surface.json").read_text())


def assert_kept(release, today, declared):
    facts = recorded(release).items()
    released = {path: about for path, about in facts if path.startswith(DECLARED) == declared}
    assert released
    lost = losses(released, today)
    assert not lost, "\n".join([f"Programs written for {release.name} would break:", *lost])


@every_release
def test_names_options_and_flags_are_kept(release):
    assert_kept(release, declared_surface(), declared=True)


@every_release
def test_keys_routes_and_series_are_kept(release):
    assert_kept(release, observed_surface(), declared=False)


def test_the_parameters_of_quantiles_are_kept():
    """Its constructor is compiled, and has no signature to record."""
    assert (Quantiles().targets, Quantiles().max_bytes) == ((0.5, 0.9, 0.99), 16384)
    for sketch in (Quantiles([0.1], 2048), Quantiles(targets=[0.1], max_bytes=2048)):
        assert (sketch.targets, sketch.max_bytes) == ((0.1,), 2048)


def test_each_corrected_default_was_released():
    assert RELEASES
    for path in CORRECTED_DEFAULTS:
        assert any("default" in recorded(release).get(path, {}) for release in RELEASES), path
