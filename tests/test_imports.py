"""No two modules import each other in a circle, wherever in a file the import stands."""

import re
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.support import ROOT

# A pattern and not `ast`, so that it reads Cython too.
IMPORT = re.compile(
    r"^\s*(?:from (streampipe[\w.]*) c?import (\([^)]*\)|.*)|c?import (streampipe[\w.]*))", re.M
)
# `.pipe` runs a chain as a graph, and a graph's first node may be one of these sources.
FIRST_NODES = ("streampipe.sources.embedded.records", "streampipe.sources.embedded.inbox_source")


def imports_under(root):
    texts = {}
    for path in (root / "streampipe").rglob("*"):
        if path.suffix in (".py", ".pyx", ".pxd"):
            name = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
            texts[name] = texts.get(name, "") + path.read_text()
    graph = {name: set() for name in texts}
    for name, text in texts.items():
        for module, members, whole in IMPORT.findall(text):
            paths = [f"{module}.{each}" for each in re.findall(r"(?<!as )\b\w+", members)]
            graph[name] |= {path if path in texts else module for path in paths} or {whole}
        graph[name].discard(name)
    return graph


def test_there_is_no_import_circle():
    graph = imports_under(ROOT)
    for source in FIRST_NODES:
        graph[source].remove("streampipe.component.piping")
    assert set(TopologicalSorter(graph).static_order()) >= graph.keys()


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        (".py", "def f():\n    from streampipe.a import A\n"),
        (".py", "if TYPE_CHECKING:\n    from streampipe import a\n"),
        (".pyx", "from streampipe.a cimport (\n    A,\n)\n"),
    ],
)
def test_a_hidden_circle_is_found(tmp_path, suffix, text):
    (tmp_path / "streampipe").mkdir()
    (tmp_path / "streampipe/a.py").write_text("import streampipe.b\n")
    (tmp_path / f"streampipe/b{suffix}").write_text(text)
    with pytest.raises(CycleError):
        TopologicalSorter(imports_under(tmp_path)).prepare()
