"""Which changes to the public surface would break a program that was written for a release."""

import json

SEPARATOR = " > "

# Defaults that were changed on purpose, as corrections: a fact's path, and its default now.
CORRECTED_DEFAULTS = {"yaml > operators > aggregate > window > lateness": None}

_MAY_GROW = ("bases", "choices", "labels", "types", "values")


def losses(released, today, corrected=CORRECTED_DEFAULTS):
    """A sentence for each thing that `released` offered and `today` does not."""
    found = []
    for path, before in released.items():
        if path in corrected:
            before = before | {"default": corrected[path]}
        if path in today:
            found += [f"{path}: {change}" for change in _changes(before, today[path])]
        elif _parent(path) in today or _parent(path) not in released:  # else its parent is named
            found.append(f"{path}: was removed or renamed")
    for path in today.keys() - released.keys():
        if today[path].get("required") and _parent(path) in released:
            found.append(f"{path}: is new and required")
    return sorted(found)


def _parent(path):
    return path.rpartition(SEPARATOR)[0]


def _changes(before, after):
    if after.get("required") and not before.get("required"):
        yield "is now required"
    if "least" in after and "least" in before and after["least"] > before["least"]:
        yield f"its least value rose from {before['least']} to {after['least']}"
    if "most" in after and "most" in before and after["most"] < before["most"]:
        yield f"its greatest value fell from {before['most']} to {after['most']}"
    for key, old in before.items():
        if key in _MAY_GROW:
            if lost := [item for item in old if item not in after.get(key, ())]:
                yield f"its {key} no longer include {json.dumps(lost)}"
        elif key in ("required", "least", "most"):
            continue
        elif key not in after:
            yield f"lost its {key}, which was {json.dumps(old)}"
        elif not _same(old, after[key]):
            yield f"its {key} changed from {json.dumps(old)} to {json.dumps(after[key])}"


def _same(old, new):
    if isinstance(old, dict) and isinstance(new, dict):  # an object, which may gain fields
        return old.items() <= new.items()
    return old == new and isinstance(old, bool) == isinstance(new, bool)
