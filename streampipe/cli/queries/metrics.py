"""From a call such as `p99(ms)` or `top(src, 5, weight=length)` to the options of a metric."""

import re
from collections.abc import Callable
from dataclasses import fields
from decimal import Decimal
from typing import Any

from streampipe.cli.queries.syntax import Piece, QueryError
from streampipe.component import registry
from streampipe.errors import ConfigError, suggest

_PERCENTILE = re.compile(r"p(\d{1,2}(?:[._]\d{1,6})?|100|99\d{1,6})")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_SYNONYMS = {"avg": "mean", "median": "p50", "quantile": "quantiles", "percentiles": "quantiles"}
# What a number after the column stands for.
_SECOND_ARGUMENT = {"top": "k", "histogram": "buckets", "moment": "order", "prefixes": "share"}


def read_metric(
    item: Piece, column_for: Callable[[Piece], str]
) -> tuple[str, dict[str, Any], dict[str, Piece]]:
    """Its name, its options, and the place of each. `column_for` names an expression's column."""
    name, call = item.named()
    function, arguments = call.call()
    options = _type_and_quantile(function)
    spec = registry.find("metric", options["type"])
    columns = {each.name for each in fields(spec) if each.metadata.get("column")}
    places: dict[str, Piece] = {}
    for index, argument in enumerate(a for a in arguments if a.text != "*"):
        option, value = argument.named()
        option = option or _positional(options["type"], index, value, "weight" in columns)
        if option == "q" and function.text.lower() in ("quantiles", "quantile", "percentiles"):
            options["q"] = [*options.get("q", []), *_quantiles(value)]
        elif option in options:
            raise QueryError(argument, f'this gives "{option}" a second time')
        else:
            options[option] = column_for(value) if option in columns else _plain(option, value)
        places[option] = value
    if "field" not in options and options["type"] not in ("count", "rate"):
        raise QueryError(call, f"{function.text} needs a column, as in {function.text}(bytes)")
    usual = f"{function.text} {options.get('field', '')}"
    return name or "_".join(re.findall(r"[^\W_]+", usual)), options, places


def _type_and_quantile(function: Piece) -> dict[str, Any]:
    word = function.text.lower()
    word = _SYNONYMS.get(word, word)
    if _PERCENTILE.fullmatch(word):
        return {"type": "quantiles", "q": [_quantile_of(word)]}
    try:
        return {"type": registry.find("metric", word).type_name}
    except ConfigError:
        known = [*registry.every("metric"), "p50", "p99", "median"]
        hint = suggest(word, known)
        raise QueryError(function, f'"{function.text}" is not a metric. {hint}') from None


def _quantile_of(percentile: str) -> float:
    """p999 is the usual short form of p99.9."""
    digits = percentile[1:].replace("_", ".")
    if digits.isdigit() and len(digits) > 2 and digits != "100":
        digits = f"{digits[:2]}.{digits[2:]}"
    return float(Decimal(digits) / 100)


def _positional(metric: str, index: int, value: Piece, takes_weight: bool) -> str:
    if not index:
        return "field"
    is_number = bool(_NUMBER.fullmatch(value.text))
    if metric == "quantiles" and (
        is_number or value.text[0] == "[" or _PERCENTILE.match(value.text)
    ):
        return "q"
    if is_number and metric in _SECOND_ARGUMENT:
        return _SECOND_ARGUMENT[metric]
    if not is_number and takes_weight:
        return "weight"
    raise QueryError(value, "name this option, as in where=status >= 500")


def _quantiles(value: Piece) -> list[Any]:
    given = _plain("q", value)
    return [
        _quantile_of(each) if _PERCENTILE.fullmatch(str(each)) else each
        for each in (given if isinstance(given, list) else [given])
    ]


def _plain(option: str, value: Piece) -> Any:
    text = value.text
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" and text[0] not in text[1:-1]:
        return text[1:-1]
    if option == "where":
        return text
    if text[0] + text[-1] == "[]":
        return [_plain(option, item) for item in value.part(1, -1).items()]
    if _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdigit() and len(text) < 30 else float(text)
    return text
