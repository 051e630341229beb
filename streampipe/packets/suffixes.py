"""Registered domains, by the public suffix list that the package `publicsuffixlist` ships."""

from functools import cache

import numpy as np

from streampipe.batch.arrays import Array
from streampipe.batch.column import TextColumn
from streampipe.batch.dictionary import Dictionary
from streampipe.packets._suffixes import Rule, Suffixes

_MARKS = {"*": Rule.WILDCARD, "!": Rule.EXCEPTION}


def registered_domain_column(questions: Array) -> TextColumn:
    codes = np.empty(len(questions), np.int32)
    texts = _suffixes().spell_domains(questions["name"], questions["size"], codes)
    return TextColumn(codes, Dictionary.built(texts), codes == 0)


@cache
def _suffixes() -> Suffixes:
    from importlib.resources import files

    rules: dict[bytes, int] = {}
    listed = files("publicsuffixlist").joinpath("public_suffix_list.dat").read_text("utf-8")
    for line in listed.splitlines():
        if line.strip() and not line.startswith("//"):
            labels = [_on_the_wire(label) for label in line.split()[0].lstrip("!*.").split(".")]
            for start in range(len(labels)):
                rules.setdefault(b".".join(labels[start:]), 0)
            rules[b".".join(labels)] |= _MARKS.get(line[0], Rule.SUFFIX)
    return Suffixes(rules)


def _on_the_wire(label: str) -> bytes:
    return label.encode() if label.isascii() else b"xn--" + label.encode("punycode")
