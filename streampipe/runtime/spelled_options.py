"""Compares a config with a checkpoint of version 1, which has a checksum of each option's spelling.

A checksum cannot be taken apart. So `window: {size: 10000ms, lateness: 5s}` is compared with it by
trying each way in which that size could have been spelled, with each usual lateness.
"""

from collections.abc import Iterator, Mapping
from dataclasses import MISSING, Field, fields
from datetime import timedelta
from decimal import Decimal
from functools import cache
from itertools import chain, permutations, product
from typing import Any

from streampipe.batch.times import DAY, SECOND
from streampipe.component.durations import duration_text, nanoseconds
from streampipe.component.options import Options
from streampipe.runtime.definitions import (
    Edit,
    checksum,
    default_of,
    is_default,
    is_duration,
    is_tunable,
)
from streampipe.runtime.graph import Node

_ABSENT = object()
_MOST_REORDERED = 7
_UNITS = {"us": 1000, "ms": SECOND // 1000, "s": SECOND, "m": 60 * SECOND, "h": 3600 * SECOND}
_UNITS |= {"min": 60 * SECOND, "d": DAY}
_ROUND_NUMBERS = (*range(121), *range(150, 1000, 50), *range(1000, 10_001, 500), 180, 240, 3600)


def edit_since(saved: Mapping[str, int], node: Node) -> Edit:
    spec = node.spec
    if saved["type"] != checksum(spec.type_name):
        return Edit(["type"], [])
    edit = Edit([], [] if saved["input"] == checksum(node.inputs) else ["input"])
    for declared in (each for each in fields(spec) if each.repr):
        value = getattr(spec, declared.name)
        if declared.name not in saved:
            same = is_default(declared, value)
        else:
            forms = (form for form in _forms(declared, value) if form is not _ABSENT)
            same = saved[declared.name] in map(checksum, forms)
        if not same:
            (edit.tunable if is_tunable(declared) else edit.fixed).append(declared.name)
    return edit


def _forms(declared: Field[Any], value: Any) -> Iterator[Any]:
    """What may have been stored for an option whose state is as good as that of `value`."""
    if is_default(declared, value):
        yield _ABSENT
    if isinstance(value, Options):
        yield from _group_forms(value)
    elif value is not None and is_duration(declared):
        yield from dict.fromkeys([_plain(value), *_spellings(nanoseconds(value))])
    elif isinstance(value, Mapping) and len(value) <= _MOST_REORDERED:
        yield from map(dict, permutations(_plain(value).items()))
    else:
        yield _plain(value)


def _group_forms(group: Options) -> Iterator[dict[str, Any]]:
    """Any tunable option may have been added since, and one may have had another usual value."""
    declared = sorted((each for each in fields(group) if each.repr), key=lambda each: each.name)
    written = _given(group)
    choices = {
        each.name: [written[each.name], _ABSENT]
        if is_tunable(each) and each.name in written
        else [_ABSENT]
        if each.name not in written
        else list(_forms(each, getattr(group, each.name)))
        for each in declared
    }
    edited = (
        choices | {each.name: [*_forms(each, getattr(group, each.name)), *_usual_values(each)]}
        for each in declared
        if is_tunable(each)
    )
    for candidates in chain([choices], edited):
        for values in product(*candidates.values()):
            pairs = zip(candidates, values, strict=True)
            yield {"type": group.type_name} | {k: v for k, v in pairs if v is not _ABSENT}


def _usual_values(declared: Field[Any]) -> list[Any]:
    if is_duration(declared):
        return _usual_durations()
    return [*_ROUND_NUMBERS, *(2**n for n in range(7, 27)), *(10**n for n in range(5, 9))]


@cache
def _usual_durations() -> list[Any]:
    numbers = [*_ROUND_NUMBERS, 0.1, 0.2, 0.25, 0.5, 1.5, 2.5]
    spelled = [f"{number}{unit}" for number in numbers for unit in ("ms", "s", "m", "min", "h")]
    return [None, "1d", *numbers, *map(float, _ROUND_NUMBERS), *spelled]


def _spellings(length: int) -> Iterator[Any]:
    for unit, size in _UNITS.items():
        if length * 1000 % size == 0:
            yield f"{Decimal(length) / size:f}{unit}"
    if nanoseconds(compound := duration_text(length)) == length:
        yield compound
    yield length / SECOND


def _given(spec: Options) -> dict[str, Any]:
    """Defaults and secrets were left out."""
    given = {"type": spec.type_name}
    for each in sorted(fields(spec), key=lambda each: each.name):
        value, default = _plain(getattr(spec, each.name)), default_of(each)
        if each.repr and (default is MISSING or value != _plain(default)):
            given[each.name] = value
    return given


def _plain(value: Any) -> Any:
    if isinstance(value, Options):
        return _given(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return value.total_seconds() if isinstance(value, timedelta) else None
