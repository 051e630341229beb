"""Results as short text for people. Whatever came from the wire is made printable."""

import math
from collections.abc import Callable
from typing import Any

from streampipe.batch import Kind
from streampipe.errors import printable
from streampipe.output.figures import is_bucket
from streampipe.sketches.ranks.convention import percentile_name

_LONGEST_LABEL = 300  # a DNS name fits whole
_PREFIXES = {-9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G", 12: "T", 15: "P"}


def label_text(key: Any) -> str:
    """A key as it is, so port 8080 and not 8,080. One that is missing is empty."""
    text = "" if key is None else str(key).lower() if isinstance(key, bool) else str(key)
    return printable(text if len(text) <= _LONGEST_LABEL else f"{text[:_LONGEST_LABEL]}…")


def scaled_text(value: float, unit: str = "", rounding: Callable[[float], int] = round) -> str:
    """Three digits and an SI prefix. Give a bound `math.floor` or `math.ceil`, to keep it true.

    >>> scaled_text(1_234_567, "bit/s"), scaled_text(0.020401, "s", math.ceil)
    ('1.23 Mbit/s', '20.5 ms')
    """
    if not 1e-9 <= abs(value) < 1e17:
        return f"{value:.3g} {unit}".rstrip()
    step = 10.0 ** (math.floor(math.log10(abs(value))) - 2)
    value = rounding(round(value / step, 6)) * step
    power = math.floor(math.log10(abs(value)) / 3 + 1e-9) * 3
    power = min(power, 0) if unit == "s" else max(power, 0)  # no kiloseconds, and no millibytes
    return f"{value / 10.0**power:g} {_PREFIXES[power]}{unit}".rstrip()


def number_text(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int) or (isinstance(value, float) and 1000 <= abs(value) < 1e15):
        return f"{value:,}" if isinstance(value, int) else f"{value:,.1f}".removesuffix(".0")
    return f"{value:.4g}" if isinstance(value, float) else printable(str(value))


def bounded_text(estimate: dict[str, Any]) -> str:
    """The value alone if it is exact, and otherwise with its bounds: `812 [800..825]`."""
    value, lower, upper = (estimate.get(part) for part in ("value", "lower", "upper"))
    if lower is None or upper is None or lower == upper:
        return number_text(value)
    bounds = _rounded_out(lower, math.floor), _rounded_out(upper, math.ceil)
    chance = f" at {estimate['confidence'] * 100:g}%" if estimate.get("confidence", 1) < 1 else ""
    return f"{number_text(value)} [{'..'.join(bounds)}{chance}]"


def _rounded_out(bound: float, outwards: Any) -> str:
    """Shortening a bound must not make it untrue."""
    if isinstance(bound, float) and 1e-300 < abs(bound) < 1e300:
        step = 10.0 ** (math.floor(math.log10(abs(bound))) - 3)
        step = min(step, 1) if abs(bound) < 1e15 else step
        bound = outwards(round(bound / step, 6)) * step
    return number_text(bound)


def bucket_text(bucket: dict[str, Any]) -> tuple[str, str]:
    """A histogram bucket's range, and its count."""
    start, end = number_text(bucket["start"]), number_text(bucket["end"])
    count = bounded_text(bucket | {"value": bucket["count"]})
    return end if start == end else f"{start} to {end}", count


def cell_lines(kind: Kind, value: Any) -> list[str]:
    """One result or field, as the lines of a table's cell."""
    if value is None:
        return ["-"]
    if kind is Kind.QUANTILES:
        return _aligned([(percentile_name(entry["q"]), bounded_text(entry)) for entry in value])
    if kind is Kind.TOP:
        return _aligned([(printable(str(entry["key"])), bounded_text(entry)) for entry in value])
    if isinstance(value, list) and all(map(is_bucket, value)):
        return _aligned([bucket_text(bucket) for bucket in value])
    if isinstance(value, dict) and "value" in value:
        return [bounded_text(value)]
    if isinstance(value, dict):
        return _aligned([(printable(str(key)), number_text(item)) for key, item in value.items()])
    if isinstance(value, list) and all(isinstance(item, dict) for item in value):
        return [
            "  ".join(f"{printable(str(k))} {number_text(v)}" for k, v in item.items())
            for item in value
        ] or ["-"]
    return [number_text(value)]


def _aligned(pairs: list[tuple[str, str]]) -> list[str]:
    width = max((len(label) for label, _ in pairs), default=0)
    return [f"{label:<{width}}  {text}" for label, text in pairs] or ["-"]
