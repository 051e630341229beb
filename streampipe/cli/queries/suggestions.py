"""The queries that `summary` proposes for a file."""

import re
import shlex
from collections.abc import Iterator, Sequence
from typing import Any

_MEASURES = re.compile(r"time|duration|latency|elapsed|rtt|^ms$|_ms$|_us$", re.IGNORECASE)
_SIZES = re.compile(r"bytes|size|length", re.IGNORECASE)
_LABELS = re.compile(r"path|url|route|service|host|endpoint|name", re.IGNORECASE)
_STEPS = {"1s": 1, "10s": 10, "1m": 60, "10m": 600, "1h": 3600, "1d": 86400}
_MOST_WINDOWS = 60


def suggest_queries(
    summary: dict[str, Any], files: Sequence[str], settings: Sequence[tuple[str, str]]
) -> list[str]:
    """Command lines, ready to paste into a shell."""
    inputs = files if len(files) <= 3 else files[:1]
    options = [word for name, value in settings for word in ("--set", f"{name}={value}")]
    queries = _for_log(summary) if "fields" in summary else _for_capture(summary)
    return [
        shlex.join(["streampipe", "query", metrics, *inputs, *options, *flags])
        for metrics, *flags in queries
    ]


def _for_capture(summary: dict[str, Any]) -> Iterator[list[str]]:
    yield ["bytes=sum(length), count", "--by", "prefix(src, 24)", "--limit", "10"]
    yield ["bits=rate(length, scale=8), top(src, length, 3)", *_every(summary)]


def _for_log(summary: dict[str, Any]) -> Iterator[list[str]]:
    fields = {name: field for name, field in summary["fields"].items() if name.isprintable()}
    numbers = [name for name, field in fields.items() if "quantiles" in field]
    keys = [
        name
        for name, field in fields.items()
        if field["kind"] in ("text", "address") and field["distinct"]["value"] > 1
    ]
    measure, key = _likeliest(numbers, _MEASURES, _SIZES), _likeliest(keys, _LABELS)
    metrics = f"count, p50({measure}), p99({measure})" if measure else "count"
    if key:
        yield [metrics, "--by", key, "--limit", "10"]
    if summary["seconds"] or not key:
        yield [metrics, *_every(summary)]


def _likeliest(names: list[str], *patterns: re.Pattern[str]) -> str | None:
    usable = [name for name in names if "`" not in name]
    best = [name for pattern in patterns for name in usable if pattern.search(name)] or usable
    if not best:
        return None
    return best[0] if re.fullmatch(r"[^\W\d][\w.]*", best[0]) else f"`{best[0]}`"


def _every(summary: dict[str, Any]) -> list[str]:
    if not (seconds := summary.get("seconds")):
        return []
    return ["--every", next((n for n, s in _STEPS.items() if seconds <= s * _MOST_WINDOWS), "1d")]
