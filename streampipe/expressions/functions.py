"""The functions that an expression can call. Each one's docstring is its line in the reference."""

from collections.abc import Callable

import numpy as np

from streampipe.batch import Column, Kind
from streampipe.batch.addresses import ADDRESS, address_texts, address_words, is_ipv4, prefix_mask
from streampipe.batch.arrays import Array, Mask, object_array
from streampipe.batch.kinds import NUMBERS
from streampipe.errors import InputError
from streampipe.expressions.operands import (
    Constant,
    as_addresses,
    require,
    result,
    spread,
    truth,
    widened,
)
from streampipe.expressions.text import (
    add_up,
    before_query,
    each_entry,
    first_group,
    search,
    substitute,
)

FUNCTIONS: dict[str, Callable[..., Column]] = {}
TAKE_MISSING = {"coalesce", "if"}
"""The others give a missing result for a missing argument."""


def _function(define: Callable[..., Column]) -> Callable[..., Column]:
    FUNCTIONS[define.__name__.strip("_")] = define
    return define


def _same_length(*columns: Column) -> list[Column]:
    rows = np.broadcast_shapes(*(column.values.shape for column in columns))[0]
    return [spread(column, rows) for column in columns]


def _choose(first: Mask, yes: Column, no: Column) -> Column:
    return Column.concat([yes, no])[np.arange(len(yes)) + np.where(first, 0, len(yes))]


@_function
def _if(condition: Column, yes: Column, no: Column) -> Column:
    """`yes` where the condition is true, and `no` where it is false or missing."""
    condition, yes, no = _same_length(condition, yes, no)
    return _choose(truth("if", condition)[0], yes, no)


@_function
def _coalesce(value: Column, fallback: Column) -> Column:
    """`value`, or `fallback` where that is missing."""
    value, fallback = _same_length(value, fallback)
    return _choose(~value.is_missing(), value, fallback)


def _numeric(name: str, compute: Callable[..., Array], *operands: Column) -> Column:
    require(name, NUMBERS, *operands)
    with np.errstate(all="ignore"):
        values = compute(*map(widened, operands))
    if values.dtype.kind != "f":
        return result(Kind.INTEGER, values, *operands)
    return result(Kind.FLOAT, values, *operands, invalid=np.isnan(values))


def _whole(name: str, compute: Callable[[Array], Array], number: Column) -> Column:
    if number.kind is not Kind.FLOAT:
        return _numeric(name, np.positive, number)
    invalid = ~((number.values >= -(2.0**63)) & (number.values < 2.0**63))
    values = compute(np.where(invalid, 0, number.values)).astype(np.int64)
    return result(Kind.INTEGER, values, number, invalid=invalid)


@_function
def _abs(number: Column) -> Column:
    """The number without its sign."""
    size = _numeric("abs", np.abs, number)
    return result(size.kind, size.values, size, invalid=size.values < 0)  # -2^63 has no opposite


@_function
def _min(a: Column, b: Column) -> Column:
    """The smaller number."""
    return _numeric("min", np.minimum, a, b)


@_function
def _max(a: Column, b: Column) -> Column:
    """The larger number."""
    return _numeric("max", np.maximum, a, b)


@_function
def _sqrt(number: Column) -> Column:
    """The square root."""
    return _numeric("sqrt", np.sqrt, number)


@_function
def _log(number: Column) -> Column:
    """The natural logarithm."""
    return _numeric("log", np.log, number)


@_function
def _floor(number: Column) -> Column:
    """The integer at or below."""
    return _whole("floor", np.floor, number)


@_function
def _ceil(number: Column) -> Column:
    """The integer at or above."""
    return _whole("ceil", np.ceil, number)


@_function
def _round(number: Column) -> Column:
    """The nearest integer. A half goes to the even one."""
    return _whole("round", np.rint, number)


def _on_text(name: str, compute: Callable[..., object], kind: Kind, *texts: Column) -> Column:
    require(name, {Kind.TEXT}, *texts)
    if all(isinstance(each, Constant) for each in texts[1:]):
        others = [each.values[0] for each in texts[1:]]
        return each_entry(texts[0], lambda text: compute(text, *others), kind)
    rows = zip(*(text.to_list() for text in _same_length(*texts)), strict=True)
    items = [compute(*(text or "" for text in row)) for row in rows]
    return result(kind, np.fromiter(items, kind.dtype, len(items)), *texts)


@_function
def _lower(text: Column) -> Column:
    """The text in lower case."""
    return _on_text("lower", str.lower, Kind.TEXT, text)


@_function
def _len(text: Column) -> Column:
    """The number of characters."""
    return _on_text("len", len, Kind.INTEGER, text)


@_function
def _contains(text: Column, part: Column) -> Column:
    """Whether `part` is anywhere in the text."""
    return _on_text("contains", str.__contains__, Kind.BOOLEAN, text, part)


@_function
def _startswith(text: Column, start: Column) -> Column:
    """Whether the text starts so."""
    return _on_text("startswith", str.startswith, Kind.BOOLEAN, text, start)


@_function
def _endswith(text: Column, end: Column) -> Column:
    """Whether the text ends so."""
    return _on_text("endswith", str.endswith, Kind.BOOLEAN, text, end)


def _quoted(function: str, text: Column, *given: Column) -> list[str]:
    require(function, {Kind.TEXT}, text)
    if not all(isinstance(each, Constant) and each.kind is Kind.TEXT for each in given):
        raise InputError(f'the pattern of "{function}" must be text in quotes')
    return [each.values[0] for each in given]


@_function
def _strip_query(path: Column) -> Column:
    """The path or URL up to its `?` or `#`."""
    require("strip_query", {Kind.TEXT}, path)
    return before_query(path)


@_function
def _matches(text: Column, pattern: Column) -> Column:
    """Whether the regular expression is found anywhere in the text."""
    return search(text, *_quoted("matches", text, pattern))


@_function
def _extract(text: Column, pattern: Column) -> Column:
    """The pattern's first group, or all that it matches if it has none. With no match, missing."""
    return first_group(text, *_quoted("extract", text, pattern))


@_function
def _replace(text: Column, pattern: Column, replacement: Column) -> Column:
    r"""The text with each match replaced, where `\1` is a group. Missing for text over 8 KiB."""
    return substitute(text, *_quoted("replace", text, pattern, replacement))


@_function
def _number(text: Column) -> Column:
    """The number that the text spells, or else missing."""
    require("number", {Kind.TEXT}, text)
    return add_up(text, is_list=False)


@_function
def _sum_list(text: Column) -> Column:
    """The sum of a list such as "3.001, 0.012". Commas, colons or spaces part it."""
    require("sum_list", {Kind.TEXT}, text)
    return add_up(text, is_list=True)


def _prefix_length(given: Column | None, default: int, most: int) -> int:
    if given is None:
        return default
    if not (isinstance(given, Constant) and given.kind is Kind.INTEGER):
        raise InputError("a prefix length must be a plain whole number")
    if not 0 <= given.values[0] <= most:
        raise InputError(f"{given.values[0]} is not a prefix length from 0 to {most}")
    return int(given.values[0])


@_function
def _prefix(address: Column, bits: Column | None = None, ipv6_bits: Column | None = None) -> Column:
    """The first address of its subnet: a /24 for IPv4 and a /64 for IPv6, unless given."""
    require("prefix", {Kind.ADDRESS, Kind.TEXT}, address)
    address = as_addresses(address)
    ipv4_mask = prefix_mask(96 + _prefix_length(bits, 24, 32))
    ipv6_mask = prefix_mask(_prefix_length(ipv6_bits, 64, 128))
    masks = np.where(is_ipv4(address.values)[:, None], ipv4_mask, ipv6_mask)
    return result(
        Kind.ADDRESS, (address_words(address.values) & masks).view(ADDRESS).ravel(), address
    )


@_function
def _subnet(address: Column, bits: Column | None = None, ipv6_bits: Column | None = None) -> Column:
    """As `prefix`, but as text such as "192.0.2.0/24". It is several times slower."""
    network = _prefix(address, bits, ipv6_bits)
    ipv4, ipv6 = f"/{_prefix_length(bits, 24, 32)}", f"/{_prefix_length(ipv6_bits, 64, 128)}"
    texts = [text + (ipv6 if ":" in text else ipv4) for text in address_texts(network.values)]
    return result(Kind.TEXT, object_array(texts), network)
