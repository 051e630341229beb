import pydoc
import subprocess
import sys
from dataclasses import fields
from inspect import signature

import pytest

from streampipe import operators, sources
from streampipe.component import registry
from tests.support import ROOT


def assert_shows_options(function, spec, before=()):
    assert list(signature(function).parameters) == [*before, *signature(spec).parameters]
    shown = " ".join(pydoc.render_doc(function, renderer=pydoc.plaintext).split())
    for each in fields(spec):
        assert " ".join(f"{each.name}: {each.metadata['description']}".split()) in shown


@pytest.mark.parametrize("name", operators.__all__)
def test_help_shows_an_operators_options(name):
    operator, spec = getattr(operators, name), registry.find("operator", name)
    assert_shows_options(operator.pipe, spec)
    assert_shows_options(operator, spec, before=["source"])


@pytest.mark.parametrize("name", [name for name in sources.__all__ if name.islower()])
def test_help_shows_a_sources_options(name):
    source = getattr(sources, name)
    assert_shows_options(source, registry.find("source", name))
    assert signature(source).return_annotation == "BatchStream"


def test_mypy_sees_the_options(tmp_path):
    program = "from streampipe import operators, sources\n"
    program += "operators.reorder.pipe(wrong=1)\nsources.pcap('a', mistaken=1)\n"
    (path := tmp_path / "program.py").write_text(program)
    command = [sys.executable, "-m", "mypy", path]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert 'Unexpected keyword argument "wrong"' in report
    assert 'Unexpected keyword argument "mistaken"' in report
