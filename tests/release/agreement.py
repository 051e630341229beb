"""Whether today's answers agree with a release's: exact figures exactly, estimates by bounds."""

import math

# What a better estimator may move, beside the bounds themselves.
_ESTIMATED = ("value", "lower", "upper", "rank_error")


def disagreements(released, today, path="answer"):
    """A sentence for each difference that a program could notice. Added keys are none."""
    if isinstance(released, dict) and isinstance(today, dict):
        yield from _mappings(released, today, path)
    elif _is_ranking(released) and _is_ranking(today):
        yield from _rankings(released, today, path)
    elif isinstance(released, list) and isinstance(today, list):
        if len(released) != len(today):
            yield f"{path} has {len(today)} items, and had {len(released)}"
            return
        for index, pair in enumerate(zip(released, today, strict=True)):
            yield from disagreements(*pair, f"{path}[{index}]")
    elif not _equal(released, today):
        yield f"{path} is {today!r}, and was {released!r}"


def _mappings(released, today, path):
    bounded = {"lower", "upper"} <= released.keys() & today.keys()
    if bounded and not _overlap(released, today):
        yield f"{path} has the bounds {_bounds(today)}, which miss {_bounds(released)}"
    for key, value in released.items():
        if key not in today:
            yield f"{path}.{key} is gone"
        elif bounded and key in _ESTIMATED:
            if key == "value" and value is not None and today[key] is None:
                yield f"{path}.value is missing, and was {value!r}"
        elif key != "partial" or value:  # more rows may come to be marked partial
            yield from disagreements(value, today[key], f"{path}.{key}")


def _rankings(released, today, path):
    """Keys whose bounds overlap may change places, and so may drop off the end of the list."""
    if len(released) != len(today):
        yield f"{path} has {len(today)} keys, and had {len(released)}"
    by_key = {entry["key"]: entry for entry in today}
    for entry in released:
        if entry["key"] in by_key:
            yield from _mappings(entry, by_key[entry["key"]], f"{path}[{entry['key']!r}]")
        elif entry["lower"] > min(each["upper"] for each in today):
            yield f"{path} has lost the key {entry['key']!r}"


def _is_ranking(value):
    first = value[0] if isinstance(value, list) and value else None
    return isinstance(first, dict) and {"key", "lower", "upper"} <= first.keys()


def _bounds(estimate):
    lower, upper = estimate["lower"], estimate["upper"]
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _overlap(first, second):
    lowers, uppers = zip(_bounds(first), _bounds(second), strict=True)
    return max(lowers) <= min(uppers) or _equal(max(lowers), min(uppers))


def _equal(old, new):
    if isinstance(old, float) and isinstance(new, float):  # a sum may be taken in another order
        return math.isclose(old, new, rel_tol=1e-12)
    return old == new
